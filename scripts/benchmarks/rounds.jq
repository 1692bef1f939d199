# What the tables of `scripts/benchmark` share. Their inputs are reports in files named RUN-ROUND.json.
def median: sort | .[length / 2 | floor];
def places(n): . * pow(10; n) | round / pow(10; n);
def row: "| \(map(tostring) | join(" | ")) |";

# For each round, its reports by the name of their run.
def rounds:
    [inputs | . + (input_filename | capture("(?<run>[a-z0-9]+)-(?<round>[0-9]+)[.]json$"))]
    | group_by(.round) | map(INDEX(.run));
