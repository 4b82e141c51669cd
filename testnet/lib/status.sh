# shellcheck shell=bash
# Reading the peers' status.

status_json() {
    docker exec "$NAME-$1" dsn status --json 2>/dev/null
}

# field JSON KEY [DEFAULT]: a number, boolean or word, so that users need no jq. KEY is unique in
# the status, or is OBJECT.KEY and comes before any object within OBJECT.
field() {
    local space='[[:space:]]*' scope=''
    case $2 in *.*) scope="\"${2%.*}\":${space}[{][^}]*" ;; esac
    local pattern="$scope\"${2#*.}\":$space\"?([[:alnum:]]+)"
    if [[ $1 =~ $pattern ]]; then echo "${BASH_REMATCH[1]}"; else echo "${3:-0}"; fi
}

megabytes() {
    echo "$(($1 / 1000000)).$(($1 / 100000 % 10)) MB"
}

# failures_to_spare JSON: `coverage.tolerates`, or -1 if some history is missing already.
failures_to_spare() {
    if [ "$(field "$1" coverage.min_copies)" -eq 0 ] &&
        [ "$(field "$1" coverage.distinct_pieces)" -lt 256 ]; then
        echo -1
    else
        field "$1" coverage.tolerates
    fi
}

show_status() {
    local row='%-10s %-12s %7s %6s %11s %11s\n' peer json state disk part
    local archive_disk=0 spare='' seen
    require_peers archive
    # shellcheck disable=SC2059 # The format is the constant above.
    print_row() { printf "$row" "$@"; }

    print_row PEER STATE HEIGHT PEERS DISK 'OF ARCHIVE'
    for peer in archive $(dsn_names); do
        if ! json=$(status_json "$peer"); then
            if is_running "$peer"; then state='no answer'; else state=stopped; fi
            print_row "$peer" "$state" - - - -
            continue
        fi
        state=syncing part=- disk=$(field "$json" disk_bytes)
        if [ "$(field "$json" synced)" = true ]; then state=synced; fi
        if [ "$peer" = archive ]; then archive_disk=$disk; fi
        if [ "$archive_disk" -gt 0 ]; then part=$((100 * disk / archive_disk))%; fi
        if [ "$(field "$json" peers)" -eq 0 ]; then
            state='cut off'
        else
            # Peers differ for a moment after a change. The gloomiest is the safe one to believe.
            seen=$(failures_to_spare "$json")
            if [ -z "$spare" ] || [ "$seen" -lt "$spare" ]; then spare=$seen; fi
        fi
        print_row "$peer" "$state" "$(field "$json" tip.height -)" "$(field "$json" peers)" \
            "$(megabytes "$disk")" "$part"
    done

    echo
    case ${spare:-none} in
    none) echo "No peer is connected, so coverage is unknown." ;;
    -1) echo "Coverage has a hole: the running DSNs cannot supply some transactions." ;;
    0) echo "All of history is held, but without the archive the swarm can take no failure." ;;
    *) echo "The swarm can lose the archive and any $spare of its DSNs." ;;
    esac
}

# On a slow machine with fast mining, a peer may seldom be caught with the newest block in hand.
keeps_up() {
    [ "$(field "$1" synced)" = true ] ||
        { [ "$INTERVAL" -gt 0 ] && [ "$(field "$1" role)" = dsn ] &&
            [ "$(field "$1" missing_blocks)" -eq 1 ]; }
}

# progress JSON HEIGHT: a number that grows while a peer gets closer to ready, and not for ever.
progress() {
    local held=$(($(field "$1" tip.height) - $(field "$1" missing_blocks)))
    if [ "$INTERVAL" -eq 0 ] || [ "$(field "$1" role)" = archive ]; then
        # No new blocks inflate this: an archive mines only once it is synced.
        field "$1" disk_bytes
    else
        echo $(((held < $2 ? held : $2) + $(field "$1" coverage.min_copies)))
    fi
}

# await_peer PEER HEIGHT COPIES [PARITY]: waits until it is synced at HEIGHT or above, and counts
# COPIES of every sector and PARITY parity nodes. The time-out runs from its last progress, since a
# large seed can take hours.
await_peer() {
    local json progress best=-1 deadline=$((SECONDS + TIMEOUT))
    while :; do
        if json=$(status_json "$1"); then
            if keeps_up "$json" && [ "$(field "$json" tip.height)" -ge "$2" ] &&
                [ "$(field "$json" coverage.min_copies)" -ge "$3" ] &&
                [ "$(field "$json" coverage.parity_holders)" -ge "${4:-0}" ]; then
                return
            fi
            progress=$(progress "$json" "$2")
            if [ "$progress" -gt "$best" ]; then best=$progress deadline=$((SECONDS + TIMEOUT)); fi
        elif ! is_running "$1"; then
            give_up_on "$1" "stopped by itself" "Its log above names the cause."
        fi
        if [ "$SECONDS" -ge "$deadline" ]; then
            give_up_on "$1" "did not turn healthy, and made no progress for $TIMEOUT s" \
                "On a slow machine, try fewer --peers, or a longer --interval or --timeout." \
                "If it has no peers, a firewall may be blocking traffic between containers."
        fi
        sleep 0.5
    done
}

give_up_on() {
    say "The end of $1's log:"
    docker logs --tail 15 "$NAME-$1" 2>&1 | sed 's/^/  | /' >&2
    die "$1 $2." "${@:3}"
}
