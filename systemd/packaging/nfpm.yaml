# 'make deb' and 'make rpm' run nfpm on this file, from the repository's root.
name: vatd
version: ${VERSION}
version_schema: none
arch: ${GOARCH}
section: admin
maintainer: ${MAINTAINER}
description: |
  Keep always-full disks holding the most valuable data
  vatd tells writers of streamed data where to put it, deletes what is worth
  least to make room, and refuses streams that would break a latency promise.
depends: [systemd]
umask: 0o022
scripts:
  postinstall: systemd/packaging/postinstall.sh
  preremove: systemd/packaging/preremove.sh
  postremove: systemd/packaging/postremove.sh
contents:
  - {src: bin/vatd, dst: /usr/bin/vatd, file_info: {mode: 0755}}
  - {src: bin/vatctl, dst: /usr/bin/vatctl, file_info: {mode: 0755}}
  - {dst: /etc/vatd, type: dir}
  - {src: systemd/packaging/vatd.toml, dst: /etc/vatd/vatd.toml, type: config|noreplace, file_info: {mode: 0644}}
  - {src: systemd/packaging/vatd.service, dst: /usr/lib/systemd/system/vatd.service}
  - {src: systemd/packaging/vatd.socket, dst: /usr/lib/systemd/system/vatd.socket}
  - {src: systemd/packaging/vatd-mount@.service, dst: /usr/lib/systemd/system/vatd-mount@.service}
  - {src: systemd/packaging/vatd.sysusers, dst: /usr/lib/sysusers.d/vatd.conf}
  - {src: systemd/packaging/vatd.catalog, dst: /usr/lib/systemd/catalog/vatd.catalog}
  - {src: bin/share/man1/*.gz, dst: /usr/share/man/man1/}
  - {src: bin/share/man8/*.gz, dst: /usr/share/man/man8/}
  - {src: bin/share/bash/*, dst: /usr/share/bash-completion/completions/}
  - {src: bin/share/fish/*, dst: /usr/share/fish/vendor_completions.d/}
  - {src: bin/share/zsh/*, dst: /usr/share/zsh/vendor-completions/, packager: deb}
  - {src: bin/share/zsh/*, dst: /usr/share/zsh/site-functions/, packager: rpm}
  - {src: docs, dst: /usr/share/doc/vatd, type: tree}
  - {src: systemd/packaging/alerts.yml, dst: /usr/share/doc/vatd/examples/alerts.yml}
