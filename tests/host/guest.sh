#!/bin/sh
# Runs as a service in the guest, and reports each step that holds on the second serial port.
set -eu
exec > /dev/ttyS1 2>&1
trap 'journalctl --no-pager -n 60 -u "hlingest*" -u node; systemctl poweroff --force --force' EXIT

within() {
    deadline=$(($(date +%s) + $1))
    until eval "$2"; do
        [ "$(date +%s)" -lt "$deadline" ] || { echo "timed out: $2"; exit 1; }
        sleep 5  # each look costs an emulated processor about a second
    done
}
property() { systemctl show --value -p "$1" hlingest; }
is_exact() { property StatusText | grep -q '^ready: .* exact$'; }
logged() { journalctl -u hlingest | grep -q "$1"; }
hours() { find /home/hluser/hl/data -path '*/hourly/*' -type f | wc -l; }

runuser -u hluser -- mkdir -p /home/hluser/hl/data
runuser -u hluser -- sh -c 'printf %s -8 > ~/hl/data/hours; touch /dev/shm/of-the-node'
systemd-run --unit node --uid hluser -E BLOCK_MS=500 /opt/hlingest/bin/python /sim_node.py
within 400 '[ -e /home/hluser/hl/data/height ]'

sh -e /clone/in-guest
systemctl is-active hlingest hlingest-archive.timer
echo "step: started"
within 400 is_exact
curl -fsS http://127.0.0.1:8052/readyz
[ "$(property NRestarts)" = 0 ]
if logged max_connections; then exit 1; fi
echo "step: exact through its sandbox"

systemctl kill -s USR1 node
within 200 '[ "$(hours)" = 6 ] && [ "$(ls /var/cache/hlingest/snapshots/*/* | wc -l)" = 2 ]'
systemctl stop hlingest
[ "$(property Result)" = success ]
[ -s /var/lib/hlingest/checkpoint.zst ]
echo "step: stopped with a checkpoint"
[ -e /dev/shm/of-the-node ]
echo "step: the node keeps its shared memory"

rm -f /var/lib/hlingest/checkpoint.previous.zst
systemctl start hlingest-archive
[ "$(hours)" = 3 ]
[ "$(find /var/lib/hlingest-archive -name '*.zst' | wc -l)" = 5 ]
echo "step: archived and pruned"

mkdir /etc/systemd/system/hlingest.service.d
printf '[Service]\nWatchdogSec=40\nWatchdogSignal=KILL\n' > /etc/systemd/system/hlingest.service.d/quick.conf
systemctl daemon-reload
systemctl start hlingest
within 400 'is_exact && logged "checkpoint loaded"'
fed=$(property WatchdogTimestampMonotonic)
within 100 '[ "$(property WatchdogTimestampMonotonic)" -gt "$fed" ]'
echo "step: went on from it"
systemctl kill -s STOP hlingest
within 500 '[ "$(property NRestarts)" = 1 ] && is_exact && logged "Watchdog timeout"'
echo "step: restarted by the watchdog"
