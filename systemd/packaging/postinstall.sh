#!/bin/sh
# For deb and rpm alike. A new install is not started, as it has no vat yet.
set -e
systemd-sysusers vatd.conf
journalctl --update-catalog || true
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
	# The socket stays up, so writers wait for the new version. A mount keeps running the
	# old one: to restart it would cut off its open files.
	systemctl try-restart vatd.service || true
fi
