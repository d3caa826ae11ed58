#!/bin/sh
# dpkg says "remove", and rpm 0, unless this is an upgrade.
set -e
case "$1" in remove | 0) ;; *) exit 0 ;; esac
if [ -d /run/systemd/system ]; then
	systemctl stop 'vatd-mount@*.service' vatd.socket vatd.service || true
fi
systemctl --no-reload --quiet disable vatd-mount@.service vatd.socket vatd.service || true
