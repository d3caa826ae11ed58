#!/bin/sh
# No vat is touched, and the user and groups stay, since files there belong to them.
set -e
if [ "$1" = purge ]; then
	for unit in vatd.service vatd.socket; do
		rm -f "/etc/systemd/system/$unit.d/vats.conf"
		rmdir "/etc/systemd/system/$unit.d" 2>/dev/null || true
	done
	# By name, in case somebody has put a vat in this directory.
	rm -f /var/lib/vatd/vatd.db /var/lib/vatd/vatd.db.new /var/lib/vatd/vatd.db.damaged /var/lib/vatd/vatd.db.clean
	rmdir /var/lib/vatd 2>/dev/null || true
fi
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi
