#!/bin/sh
# For deb and rpm alike. A new install is not started, as it has no vat yet.
set -e
systemd-sysusers vatd.conf
journalctl --update-catalog || true
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
	# The socket stays up, so writers wait for the new version.
	systemctl try-restart vatd.service || true
fi
