//! Both engines and their references, against cases from a separate, literal implementation.

use flashorder_ordering::{
    Delta, Engine, FlashOrder, FlashOrderStrict, Fraction, Kernel, Order, Params, Reference,
    StrictReference, Window,
};
use serde::Deserialize;

#[derive(Deserialize)]
struct Case {
    name: String,
    nodes: usize,
    faults: usize,
    gamma: Fraction,
    delta: Delta,
    lambda: Fraction,
    tau: usize,
    rows: Vec<Vec<String>>,
    groups: Vec<Vec<String>>,
    flashorder: Vec<String>,
    #[serde(rename = "flashorder-strict")]
    strict: Vec<String>,
}

#[test]
fn every_implementation_gives_the_recorded_tau_groups_and_order() {
    let lines: Vec<_> = include_str!("data/ordering.jsonl").lines().collect();
    assert!(lines.len() > 50);
    for line in lines {
        let case: Case = serde_json::from_str(line).unwrap();
        let mut params = Params::new(case.nodes, case.faults);
        (params.gamma, params.delta, params.lambda) = (case.gamma, case.delta, case.lambda);
        assert_eq!(params.tau(), case.tau, "{}", case.name);

        let mut ids = case.flashorder.clone();
        ids.sort();
        let intern = |list: &Vec<String>| -> Vec<u32> {
            list.iter().map(|id| ids.binary_search(id).unwrap() as u32).collect()
        };
        let window = Window::new(ids.len(), case.rows.iter().map(intern).collect()).unwrap();
        let expected = Order::grouped(case.groups.iter().map(intern));
        assert_eq!(expected.sequence(), intern(&case.flashorder), "{}", case.name);

        assert_eq!(Reference.order(&window, &params).unwrap(), expected, "{}", case.name);
        let strict = StrictReference.order(&window, &params).unwrap();
        assert_eq!(strict.sequence(), intern(&case.strict), "{}", case.name);
        for kernel in Kernel::available() {
            let order = FlashOrderStrict.order_on(kernel, &window, &params);
            assert_eq!(order, strict, "strict {} on {}", case.name, kernel.name());
            let order = FlashOrder.order_on(kernel, &window, &params);
            assert_eq!(order, expected, "{} on {}", case.name, kernel.name());
        }
    }
}
