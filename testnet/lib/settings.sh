# shellcheck shell=bash
# The options of `up`, which last as long as the volumes.

load_settings() {
    PEERS=16 FACTOR=4 WINDOW=6 INTERVAL='' SEED='' NETWORK=regtest CHECKPOINT='' PORT=19400
    TIMEOUT=120 PARITY=0
    if [ -f "$STATE/settings" ] && [ -n "$(owned volume)" ]; then
        # shellcheck source=/dev/null
        . "$STATE/settings"
    fi
}

save_settings() {
    local key
    for key in PEERS PARITY FACTOR WINDOW INTERVAL SEED NETWORK CHECKPOINT PORT TIMEOUT; do
        printf '%s=%q\n' "$key" "${!key}"
    done >"$STATE/settings"
}

# number OPTION VALUE MIN MAX
number() {
    local pattern='^(0|[1-9][0-9]{0,8})$'
    if ! [[ $2 =~ $pattern ]] || [ "$2" -lt "$3" ] || [ "$2" -gt "$4" ]; then
        die "$1 takes a whole number from $3 to $4, not '$2'."
    fi
    echo "$2"
}

absolute() {
    [ -e "$1" ] || die "there is no file or directory at '$1'."
    if [ -d "$1" ]; then
        (CDPATH='' cd -- "$1" && pwd)
    else
        echo "$(CDPATH='' cd -- "$(dirname -- "$1")" && pwd)/$(basename -- "$1")"
    fi
}

# shellcheck disable=SC2034 # The other files read these.
parse_options() {
    local before="$FACTOR $SEED $NETWORK $CHECKPOINT" option value
    while [ $# -gt 0 ]; do
        option=${1%%=*}
        if [ "$option" != "$1" ]; then value=${1#*=}; else value=${2:-} && shift; fi
        shift || true
        case $option in
        --peers) PEERS=$(number "$option" "$value" 1 200) ;;
        --parity) PARITY=$(number "$option" "$value" 0 200) ;;
        --factor) FACTOR=$(number "$option" "$value" 1 200) ;;
        --window) WINDOW=$(number "$option" "$value" 1 1000000) ;;
        --interval) INTERVAL=$(number "$option" "$value" 0 86400) ;;
        --port) PORT=$(number "$option" "$value" 1025 65000) ;;
        --timeout) TIMEOUT=$(number "$option" "$value" 1 1000000) ;;
        --seed) SEED=$(absolute "$value") ;;
        --network) NETWORK=$value ;;
        --checkpoint) CHECKPOINT=$value ;;
        *) die "unknown option '$option'." "See: testnet/run help" ;;
        esac
    done
    if [ -z "$INTERVAL" ]; then
        if [ -n "$SEED" ]; then INTERVAL=0; else INTERVAL=10; fi
    fi
    if [ -n "$(owned volume)" ] && [ "$before" != "$FACTOR $SEED $NETWORK $CHECKPOINT" ]; then
        die "the testnet's data was made with another --factor, --seed, --network or --checkpoint." \
            "Delete it first: testnet/run down --wipe"
    fi
    check_settings
}

check_settings() {
    local pattern='^([0-9]+:[0-9a-fA-F]{64})?$'
    case $NETWORK in
    mainnet | testnet3 | testnet4 | signet | regtest) ;;
    *) die "--network takes mainnet, testnet3, testnet4, signet or regtest, not '$NETWORK'." ;;
    esac
    [[ $CHECKPOINT =~ $pattern ]] || die "--checkpoint takes HEIGHT:HASH, not '$CHECKPOINT'."
    [ "$PEERS" -ge "$FACTOR" ] ||
        die "$PEERS DSNs that keep 1/$FACTOR each cannot hold all of history." \
            "Use --peers $FACTOR or more, or a lower --factor."
    [ "$PARITY" -eq 0 ] || [ $((FACTOR & (FACTOR - 1))) -eq 0 ] ||
        die "--parity needs a --factor that is a power of two, not $FACTOR."
    if [ -z "$SEED" ]; then
        [ "$NETWORK$CHECKPOINT" = regtest ] ||
            die "--network and --checkpoint describe blocks of your own." "Give them with --seed PATH."
    elif [ ! -e "$SEED" ]; then
        die "the seed '$SEED' is gone." "Put it back, or start afresh after: testnet/run down --wipe"
    fi
    [ "$NETWORK" = regtest ] || [ "$INTERVAL" -eq 0 ] ||
        die "blocks can be mined only on regtest." "Leave out --interval."
}

dsn_names() {
    local number
    for ((number = 1; number <= PEERS; number++)); do echo "dsn-$number"; done
    for ((number = 1; number <= PARITY; number++)); do echo "parity-$number"; done
}

# Above every port that --peers can take, so that changing that moves no parity node.
parity_port() {
    echo $((PORT + 200 + $1))
}

# The flags that every node of this testnet needs.
chain_flags() {
    echo "--network $NETWORK${CHECKPOINT:+ --checkpoint $CHECKPOINT}"
}
