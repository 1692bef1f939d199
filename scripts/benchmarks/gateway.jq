# The table of `scripts/benchmark gateway`.
def median: sort | .[length / 2 | floor];
[inputs | . + (input_filename | capture("(?<name>[a-z]+)-(?<round>[0-9]+).json$"))] as $runs
| ($runs | map(select(.name == "quic") | {(.round): .throughput_tps}) | add) as $quic
| $runs | group_by(.name)[]
| "| \(.[0].name) | \(map(.throughput_tps | round) | sort) tx/s | \(map(100 * .throughput_tps / $quic[.round] | round) | median)%"
    + " | \(map(.p50_ms // .latency_ms.p50 | round) | median) ms | \(map((.taken // .committed) - .committed) | max) lost |"
