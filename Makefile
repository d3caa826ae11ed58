# The tools are pinned here, outside go.mod, so that users of the client do not inherit them.
GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
# An nfpm that is already installed saves building one.
NFPM ?= $(or $(shell PATH="$$PATH:$$(go env GOPATH)/bin" command -v nfpm),go run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0)

# The version is spelled so that dpkg and rpm order it rightly: 1.2.0 at the tag v1.2.0,
# 1.2.0+3.g1a2b3c4 three commits later, and 0.0.0+COMMITS.gHASH before the first tag.
TAGGED = $(shell git describe --tags --match 'v[0-9]*' 2>/dev/null | sed -E 's/^v//; s/-([0-9]+)-g/+\1.g/; s/-/~/g')
UNTAGGED = $(shell git log -1 --format="+$$(git rev-list --count HEAD 2>/dev/null).g%h" 2>/dev/null)
VERSION ?= $(or $(TAGGED),0.0.0$(UNTAGGED))
MAINTAINER ?= The vatd project

# make bench BENCH=Scan runs only the benchmarks that match.
BENCH ?= .

# The manuals come from the programs' own commands, built for this machine whatever GOARCH says.
MANUAL := GOARCH= CGO_ENABLED=0 go run -trimpath -tags manual

.PHONY: build test lint bench docs released share deb rpm clean

build:
	CGO_ENABLED=0 go build -trimpath -ldflags '-s -w -X github.com/vatd-project/vatd/cmd/internal/cli.version=$(VERSION)' -o bin/ ./cmd/vatd ./cmd/vatctl

test:
	go test ./...

lint:
	go run $(GOLANGCI_LINT) run ./...

# One package at a time, so that no benchmark runs beside another.
bench:
	go test -p 1 -run '^$$' -bench '$(BENCH)' -benchtime 1x -timeout 2h ./...

# Man pages, shell completions and the parts of docs/cli.md.
share:
	rm -rf bin/share
	$(MANUAL) ./cmd/vatd manual bin/share
	$(MANUAL) ./cmd/vatctl manual bin/share

docs: share
	cat bin/share/vatd.md bin/share/vatctl.md >docs/cli.md

# make released RELEASE=v1.2.0 lists what that commit offers, for the tests to guard from then on.
released:
	$(if $(RELEASE),,$(error name the released commit, as in: make released RELEASE=v1.2.0))
	go test ./cmd/internal/released -count=1 -run TestReleasedNamesRemain -record '$(RELEASE)'

# make deb GOARCH=arm64 builds for another processor.
deb rpm: build share
	mkdir -p dist
	VERSION='$(VERSION)' MAINTAINER='$(MAINTAINER)' GOARCH=$$(go env GOARCH) \
		$(NFPM) package --config systemd/packaging/nfpm.yaml --packager $@ --target dist/

clean:
	rm -rf bin dist
