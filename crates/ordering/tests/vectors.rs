//! Both implementations against cases computed by a separate, literal reading of Algorithm 1.

use flashorder_ordering::{
    Delta, Engine, FlashOrder, Fraction, Kernel, Order, Params, Reference, Window,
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
        for kernel in Kernel::available() {
            let order = FlashOrder.order_on(kernel, &window, &params);
            assert_eq!(order, expected, "{} on {}", case.name, kernel.name());
        }
    }
}
