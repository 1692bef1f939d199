# The tables of `scripts/benchmark clients`.
include "rounds";

rounds as $rounds
| def target(name; figure; summary; sign; bound):
    ($rounds | map(figure)) as $all | ($all | summary) as $it
    | [name, "\(sign) \(bound)", ($it | places(2)), "\($all | min | places(2)) to \($all | max | places(2))",
        if ({"≥": ($it >= bound), "≤": ($it <= bound), "<": ($it < bound)}[sign]) then "met" else "MISSED" end]
    | row;
def peak: [.max1, .max64 | .throughput_tps] | max;
def cost(name; run; clients):
    def of(figure; n): $rounds | map(run | figure) | median | places(n);
    [name, of(.throughput_tps; 0), of(.latency_ms.p50; 0), of(.costs.cpu_us; 1),
        of(.costs.stages[] | select(.stage == "ordering").us; 1),
        of(.costs.cpu_us - (.costs.stages | map(.us) | add); 1),
        of(.hosts[0].client_busy * clients * 1e6 / .throughput_tps; 1)]
    | row;

"| target | bound | result | range | |", "|---|---|---|---|---|",
target("64 clients, share of one client's peak"; .max64.throughput_tps / .max1.throughput_tps; median; "≥"; 0.8),
target("1,024 clients, share of one client's peak"; .max1024.throughput_tps / .max1.throughput_tps; median; "≥"; 0.5),
target("p50 at 5,000 tx/s, 64 clients over one"; .light64.latency_ms.p50 / .light1.latency_ms.p50; median; "≤"; 2),
target("goodput at three times the peak, share of the peak"; .overload.throughput_tps / peak; median; "≥"; 0.8),
target("pending or expired, at that load or any peak"; [.overload, .max1, .max64, .max1024 | .pending + .expired] | add; max; "≤"; 0),
(("flood", "shuffle", "crowd") as $kind
    | target("light client beside a \($kind), lost"; .[$kind] | .submitted - .committed; max; "≤"; 0),
    target("light client beside a \($kind), p99 in ms"; .[$kind].latency_ms.p99 | round; median; "<"; 1000)),
target("runs that failed"; map(select(.error)) | length; max; "≤"; 0),
"",
"| load | tx/s | p50, ms | one replica, µs | of that, ordering | of that, QUIC and kernel | load generator, µs |",
"|---|---|---|---|---|---|---|",
cost("1 client, max"; .max1; 1), cost("64 clients, max"; .max64; 64), cost("1,024 clients, max"; .max1024; 1024),
cost("16 clients, overload"; .overload; 16),
cost("1 client, 5,000"; .light1; 1), cost("64 clients, 5,000"; .light64; 64)
