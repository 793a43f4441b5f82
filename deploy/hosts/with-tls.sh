#!/bin/sh
# Run a command with Dask set to use one role's credentials, and to refuse anything but TLS.
# Usage: with-tls.sh ROLE_FOLDER COMMAND...
set -eu
usage="usage: with-tls.sh ROLE_FOLDER COMMAND..."
folder=$(CDPATH='' cd "${1:?$usage}" && pwd)
: "${2:?$usage}"
shift

for file in ca.pem cert.pem key.pem; do
    if [ ! -r "$folder/$file" ]; then
        echo "Cannot read $folder/$file. Pass a role's folder from make-certificates.sh." >&2
        exit 1
    fi
done

export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME=tls
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$folder/ca.pem"
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$folder/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$folder/key.pem"
done
exec "$@"
