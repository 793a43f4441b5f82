#!/bin/sh
# Make a certificate authority for one cluster, and a folder of credentials for each role.
# Usage: make-certificates.sh NEW_FOLDER [DAYS]
set -eu
folder=${1:?usage: make-certificates.sh NEW_FOLDER [DAYS]}
days=${2:-365}

umask 077
mkdir "$folder" # fails if it exists, so that no key is ever replaced
cd "$folder"

new_key() {
    openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$1"
}

new_key ca-key.pem
openssl req -x509 -new -key ca-key.pem -subj "/CN=dask-anorm cluster" -days "$days" \
    -addext "keyUsage=critical,keyCertSign" -out ca.pem

# Workers both accept and make connections, and Dask checks no host names.
printf 'basicConstraints=CA:FALSE\nextendedKeyUsage=serverAuth,clientAuth\n' >extensions.cnf
for role in scheduler worker client; do
    mkdir "$role"
    cp ca.pem "$role/ca.pem"
    new_key "$role/key.pem"
    openssl req -new -key "$role/key.pem" -subj "/CN=$role" |
        openssl x509 -req -CA ca.pem -CAkey ca-key.pem -CAcreateserial -days "$days" \
            -extfile extensions.cnf -out "$role/cert.pem"
done
rm extensions.cnf
