#!/usr/bin/env bash
# Measures the pause at a handover, and what ten learners cost a committee. Needs Linux, curl and jq.
# Usage: scripts/benchmarks/epochs.sh BINARY [handovers] [learners] [hostile]. ROUNDS and RATE change the defaults.
set -euo pipefail
flashorder=$(realpath "$1")
rate=${RATE:-5000}
work=$(mktemp -d)
in_memory=$(mktemp -d -p /dev/shm)
started=()
trap 'end_all; rm -rf "$work" "$in_memory"' EXIT

start() { "$@" >/dev/null 2>>log & started+=($!); }

end_all() {
    # A removed member has stopped by itself.
    [ ${#started[@]} = 0 ] || kill -KILL "${started[@]}" 2>/dev/null || true
    wait 2>/dev/null
    started=()
}

# Starts five replicas in a new directory.
committee() {
    cd "$(mktemp -d -p "$work")"
    port=$((10000 + RANDOM % 200 * 100))
    "$flashorder" init --dir . --base-port $port >/dev/null
    for node in node-?; do start "$flashorder" node --config "$node/node.toml"; done
    until "$flashorder" status --committee committee.toml >/dev/null 2>&1; do sleep 0.1; done
}

load() { "$flashorder" load --committee committee.toml --rate "$rate" --duration "$1" --json 2>/dev/null; }

# Replaces the first $1 members and the engine, five seconds into the load.
handover() {
    committee
    local flags=() index node
    for index in $(seq 0 $(($1 - 1))); do
        flags+=(--replace "$index=$("$flashorder" keygen --out "new-$index/key" --json 2>/dev/null | jq -r .public_key)@127.0.0.1:$((port + 50 + 2 * index))")
        printf 'version = 1\ncommittee_file = "../next.toml"\nkey_file = "key"\n' >"new-$index/node.toml"
    done
    "$flashorder" committee next --committee committee.toml --out next.toml --engine flashorder-strict "${flags[@]}" >/dev/null
    for index in $(seq 0 $(($1 - 1))); do start "$flashorder" node --config "new-$index/node.toml"; done
    load 9s >load.json &
    local loading=$!
    sleep 5
    for node in node-[0-3]; do
        "$flashorder" committee approve --committee committee.toml --next next.toml --key "$node/key" >/dev/null
    done
    wait $loading
    # The pause is the longest gap between the times of two blocks that add to the log, after the first second.
    "$flashorder" tail --committee next.toml --from "$rate" --limit "$(jq ".committed - $rate" load.json)" --jsonl |
        jq -s --slurpfile load load.json --arg case "$1 of 5 replaced" '[.[].time] as $times | $load[0] | {
            $case, pause_ms: [range(1; $times | length) | $times[.] - $times[. - 1]] | max,
            p50_ms: .latency_ms.p50, p99_ms: .latency_ms.p99, not_committed: (.submitted - .committed)}'
    end_all
}

served() {
    for node in node-?; do curl -s --noproxy '*' "$(sed -n 's/^http_listen = "\(.*\)"/\1/p' "$node/node.toml")/metrics"; done |
        awk '/^flashorder_cpu_seconds_total{work="feed"}/ { cpu += $2 } /^flashorder_fed_bytes_total/ { bytes += $2 }
            END { print "[" cpu / 5 "," bytes / 5 "]" }'
}

# Ten learners that are following or stopped, or none. They would have machines of their own, so they get
# only idle time, and stay off the replicas' disk.
learners() {
    committee
    local index first=${#started[@]} before
    for index in $([ "$1" = none ] || seq 10); do
        start nice -n 19 "$flashorder" learner --committee committee.toml --dir "$(mktemp -d -p "$in_memory")" --listen 0 --keep-history
    done
    sleep 8
    [ "$1" != stopped ] || kill -STOP "${started[@]:first}"
    before=$(served)
    load 6s | jq --arg case "$1" --argjson before "$before" --argjson after "$(sleep 6 && served)" '{
        $case, p50_ms: .latency_ms.p50, p99_ms: .latency_ms.p99, not_committed: (.submitted - .committed),
        percent_of_a_core: (($after[0] - $before[0]) / 6 * 100), mb_per_second: (($after[1] - $before[1]) / 6e6)}'
    end_all
}

# Ten learners that only ask, or none. The CPU time is all of one replica's, sending included.
hostile() {
    "$flashorder" testbed --rate "$rate" --duration 6s --set attack.hostile.kind="$1" --json 2>/dev/null | jq --arg case "$1" '{
        $case, p50_ms: .latency_ms.p50, p99_ms: .latency_ms.p99, not_committed: (.submitted - .committed),
        percent_of_a_core: (.costs.cpu_us * .throughput_tps / 1e4), mb_per_second: (.attacks.hostile_pulled / 5 / 6e6)}'
}

# Runs the function $1 on each further argument, in rounds, and prints the medians.
measure() {
    local each
    for _ in $(seq "${ROUNDS:-3}"); do
        for each in "${@:2}"; do "$1" "$each"; done
    done >"$work/$1.json"
    jq -sc 'group_by(.case)[] | . as $runs | .[0]
        | with_entries(.key as $key | .value = ($runs | map(.[$key]) | sort | .[length / 2 | floor]))' "$work/$1.json"
}

[ $# -gt 1 ] || set -- "$1" handovers learners hostile
for name in "${@:2}"; do
    case $name in
    handovers) measure handover 0 1 5 ;;
    learners) measure learners none following stopped ;;
    hostile) measure hostile none pull ;;
    *) echo "there is no measurement named $name" >&2 && exit 2 ;;
    esac
done
