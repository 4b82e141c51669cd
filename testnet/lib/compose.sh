# shellcheck shell=bash
# The Compose file, which depends on the options.

# A YAML string that Compose does not expand.
quoted() {
    printf "'%s'" "$(printf %s "$1" | sed -e "s/'/''/g" -e 's/\$/$$/g')"
}

# service PEER PORT FLAGS
#
# A peer announces its name for other containers, and its published port for the host: Docker
# Desktop does not route to container addresses. Each peer has its own port number, so that
# another container's try at 127.0.0.1 is refused at once.
service() {
    cat <<EOF
  $1:
    <<: *peer
    container_name: $NAME-$1
    command: >-
      node $(chain_flags) --listen /ip4/0.0.0.0/tcp/$2
      --announce /dns4/$1/tcp/$2 --announce /ip4/127.0.0.1/tcp/$2
      $3
    ports:
      - 127.0.0.1:$2:$2
EOF
}

archive_service() {
    local flags="--archive --factor $FACTOR --window $WINDOW"
    if [ -n "$SEED" ]; then flags="$flags --import /seed"; fi
    if [ -z "$SEED" ] || [ "$INTERVAL" -gt 0 ]; then flags="$flags --mine $INTERVAL"; fi
    service archive "$PORT" "$flags"
    echo "    volumes:"
    echo "      - archive:/data"
    if [ -n "$SEED" ]; then
        echo "      - {type: bind, source: $(quoted "$SEED"), target: /seed, read_only: true}"
    fi
}

# dsn_flags NUMBER
dsn_flags() {
    local next=$(($1 % PEERS + 1)) copies=$((PEERS / FACTOR))
    local flags="--factor $FACTOR --window $WINDOW --seat $(($1 - 1))"
    # Repair would otherwise answer a small testnet, or a slow start, by doubling every share.
    flags="$flags --min-copies $((copies < 3 ? copies : 3)) --repair-delay 60"
    flags="$flags --bootstrap /dns4/archive/tcp/$PORT"
    if [ "$next" -ne "$1" ]; then flags="$flags --bootstrap /dns4/dsn-$next/tcp/$((PORT + next))"; fi
    echo "$flags"
}

dsn_service() {
    local dashboard=$((PORT - 1)) bitcoin=$((PORT - 2)) flags
    flags=$(dsn_flags "$1")
    if [ "$1" -eq 1 ]; then
        flags="$flags --api 0.0.0.0:$dashboard --bitcoin-listen 0.0.0.0:$bitcoin"
    fi
    service "dsn-$1" $((PORT + $1)) "$flags"
    if [ "$1" -eq 1 ]; then
        echo "      - 127.0.0.1:$dashboard:$dashboard"
        echo "      - 127.0.0.1:$bitcoin:$bitcoin"
    fi
    echo "    volumes:"
    echo "      - dsn-$1:/data"
}

parity_service() {
    service "parity-$1" "$(parity_port "$1")" "$(dsn_flags "$1") --placement parity"
    echo "    volumes:"
    echo "      - parity-$1:/data"
}

compose_file() {
    local number peer
    cat <<EOF
# Written by testnet/run up. The health check is the image's.
x-peer: &peer
  image: $NAME
  labels: [$LABEL]
  read_only: true
  cap_drop: [ALL]
  security_opt: ['no-new-privileges:true']
  # The name of a stopped peer must fail here, and not be looked up outside the testnet.
  dns: 127.0.0.1
  logging: {driver: json-file, options: {max-size: 5m, max-file: '2'}}
networks:
  default: {name: $NAME, labels: [$LABEL]}
volumes:
EOF
    for peer in archive $(dsn_names); do echo "  $peer: {labels: [$LABEL]}"; done
    echo "services:"
    archive_service
    for ((number = 1; number <= PEERS; number++)); do dsn_service "$number"; done
    for ((number = 1; number <= PARITY; number++)); do parity_service "$number"; done
}
