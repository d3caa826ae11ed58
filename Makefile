# The tools are pinned here, outside go.mod, so that users of the client do not inherit them.
GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

# make bench BENCH=Scan runs only the benchmarks that match.
BENCH ?= .

.PHONY: build test lint bench

build:
	CGO_ENABLED=0 go build -o bin/ ./cmd/vatd ./cmd/vatctl

test:
	go test ./...

lint:
	go run $(GOLANGCI_LINT) run ./...

# One package at a time, so that no benchmark runs beside another.
bench:
	go test -p 1 -run '^$$' -bench '$(BENCH)' -benchtime 1x -timeout 2h ./...
