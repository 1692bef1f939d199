//! The contracts in `contracts/Exchange.sol`, and transactions for them.

use alloy_consensus::TxEip1559;
use alloy_primitives::{Address, TxKind, U256, hex};
use alloy_sol_types::{SolValue, sol};

use crate::accounts::TestKey;
use crate::genesis::ETHER;

sol! {
    function quote(uint256 amount) returns (uint256);
    function balanceOf(address owner) returns (uint256);
    function buy(uint256 least) payable returns (uint256);
    function open(uint256 amount, uint256 least);
    function close();
}

/// The test accounts that deploy, trade and run the bot.
pub(crate) const DEPLOYER: u64 = 0;
pub(crate) const TRADER: u64 = 1;
pub(crate) const ATTACKER: u64 = 2;

pub(crate) fn ether(amount: u128) -> U256 {
    U256::from(amount * ETHER)
}

pub(crate) fn exchange() -> Address {
    TestKey::number(DEPLOYER).address().create(0)
}

pub(crate) fn bot() -> Address {
    TestKey::number(DEPLOYER).address().create(1)
}

/// A transaction of a test account, on a chain with the default options.
pub(crate) fn signed(account: u64, nonce: u64, to: TxKind, value: U256, input: Vec<u8>) -> Vec<u8> {
    let (chain_id, gas_limit, max_fee_per_gas, input) =
        (1_337, 2_000_000, 1_000_000_000, input.into());
    let transaction = TxEip1559 {
        chain_id,
        nonce,
        gas_limit,
        max_fee_per_gas,
        to,
        value,
        input,
        ..TxEip1559::default()
    };
    TestKey::number(account).sign(transaction)
}

/// Those that deploy an exchange with 1,000 ether and 2,000,000 tokens, and a bot with 100 ether.
pub(crate) fn deployments() -> [Vec<u8>; 2] {
    let deploy = |nonce, code: &str, arguments: Vec<u8>, funds| {
        let code = hex::decode(code.trim()).expect("the compiler wrote hexadecimal");
        signed(DEPLOYER, nonce, TxKind::Create, ether(funds), [code, arguments].concat())
    };
    let owner = TestKey::number(ATTACKER).address();
    [
        deploy(
            0,
            include_str!("../../contracts/Exchange.hex"),
            ether(2_000_000).abi_encode(),
            1_000,
        ),
        deploy(1, include_str!("../../contracts/Bot.hex"), (exchange(), owner).abi_encode(), 100),
    ]
}
