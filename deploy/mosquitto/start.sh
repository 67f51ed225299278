#!/bin/sh
# Starts Mosquitto in its container, with the passwords and the site's name from the environment.
set -eu
umask 077
given=$(dirname "$0")
data=/mosquitto/data

printf 'twin:%s\ngateway:%s\n' "$MQTT_TWIN_PASSWORD" "$MQTT_GATEWAY_PASSWORD" >"$data/passwords"
mosquitto_passwd -U "$data/passwords"
awk -F/ -v OFS=/ '$2 == "block9" { $2 = ENVIRON["SITE"] } 1' "$given/access" >"$data/access"
chown mosquitto "$data/passwords" "$data/access"
exec mosquitto -c "$given/mosquitto.conf"
