#!/usr/bin/env bash
# Writes a random password for each user of the broker, and Mosquitto's file of their hashes.
# The dashboard asks browsers for the one in `browser`.
set -euo pipefail
folder=${1:-$(dirname "$0")/secrets}
if [ -e "$folder" ]; then
  echo "$folder exists already; remove it to make new passwords" >&2
  exit 2
fi
# The folder keeps other users out. The files are readable, for the containers' own users.
mkdir -m 700 "$folder"
random() { od -An -N24 -tx1 /dev/urandom | tr -d ' \n'; }
random > "$folder/browser"
for user in ingest worker refactorizer events dashboard subscriber; do
  random > "$folder/$user"
  echo "$user:$(cat "$folder/$user")" >> "$folder/passwords"
done
mosquitto_passwd -U "$folder/passwords"
chmod 644 "$folder"/*
