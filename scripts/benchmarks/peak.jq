# The tables of `scripts/benchmark peak`.
include "rounds";

rounds as $rounds
| def of($name; figure; n): [$rounds[][$name] | select(.) | figure] | if length > 0 then median | places(n) else "" end;
def ratio(name; other):
    [$rounds[] | select(.[other]) | .[name].throughput_tps / .[other].throughput_tps | places(2)]
    | if length > 0 then "\(median) (\(min) to \(max))" else "" end;
["n5", "n9", "n21", "large", "signed"] as $loads
| ($loads + ["n5none", "n21released"]) as $costed
| "| load | tx/s | p50, ms | MB | release 0.1.0, tx/s | times that | `none`, tx/s | share of that | failed |",
"|---|---|---|---|---|---|---|---|---|",
($loads[] as $it
    | [$it, of($it; .throughput_tps; 0), of($it; .latency_ms.p50; 0), of($it; .peak_rss_mb; 0),
        of($it + "released"; .throughput_tps; 0), ratio($it; $it + "released"),
        of($it + "none"; .throughput_tps; 0), ratio($it; $it + "none"),
        ([$rounds[][$it].error | select(.)] | length)]
    | row),
"",
(["for a transaction"] + $costed | row),
"|---|---|---|---|---|---|---|---|",
($rounds[0].n5.costs.stages[].stage as $stage
    | [$stage + ", µs", of($costed[]; .costs.stages[] | select(.stage == $stage).us; 2)] | row),
(["CPU in all, µs", of($costed[]; .costs.cpu_us; 2)] | row),
(["bytes sent", of($costed[]; .costs.sent_bytes; 0)] | row),
(["bytes stored", of($costed[]; .costs.stored_bytes; 0)] | row)
