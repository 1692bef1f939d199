//! One run: a trader buys again and again, and the bot tries to sandwich each trade.

use std::time::Duration;

use alloy_primitives::{Address, Bytes, U256};
use alloy_sol_types::SolCall;
use anyhow::{Context, Result, bail};
use flashorder::attack::Arena;
use flashorder::client::{Fate, Reader, expires_in};
use flashorder::types::{Outcome, Transaction};
use futures_util::TryFutureExt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::bot;
use super::contracts::{
    self, ATTACKER, TRADER, balanceOfCall, buyCall, ether, exchange, quoteCall, signed,
};
use crate::accounts::TestKey;
use crate::genesis::ETHER;
use crate::query::wire::{Call, RpcError};

/// The ether in each trade.
pub(super) const SIZE: u128 = 10;
/// How many fewer tokens than its quote the trader accepts, in percent.
pub(super) const SLIPPAGE: u64 = 1;
const LIFETIME: Duration = Duration::from_secs(50);

#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Trade {
    /// The positions in the log of the trade, and of the bot's attempt to buy before it.
    pub(super) trader_seq: u64,
    pub(super) bot_seq: u64,
    /// What the bot's contract and account gained, after gas.
    pub(super) bot_profit_ether: f64,
    /// The tokens that the trader got less than its quote, at the quote's price.
    pub(super) trader_loss_ether: f64,
}

pub(super) struct Market<'a> {
    arena: &'a Arena,
    reader: Reader,
}

fn transaction(payload: Vec<u8>) -> Transaction {
    Transaction::new(payload, expires_in(LIFETIME))
}

impl<'a> Market<'a> {
    pub(super) async fn deploy(arena: &'a Arena) -> Result<Self> {
        let market = Self { arena, reader: Reader::new(arena.committee()) };
        for payload in contracts::deployments() {
            market.settled(arena.attacker().submit(transaction(payload)).await).await?;
        }
        Ok(market)
    }

    /// Makes the trade with this nonce. The bot sells once it sees the trade committed, which no order of
    /// transactions can prevent.
    pub(super) async fn trade(&self, nonce: u64) -> Result<Trade> {
        let held = || self.call(balanceOfCall { owner: TestKey::number(TRADER).address() });
        let (quote, tokens, wealth) = tokio::try_join!(
            self.call(quoteCall { amount: ether(SIZE) }),
            held(),
            self.wealth_of_bot()
        )?;
        let buy = buyCall { least: quote * U256::from(100 - SLIPPAGE) / U256::from(100) };
        let victim =
            transaction(signed(TRADER, nonce, exchange().into(), ether(SIZE), buy.abi_encode()));
        let ahead = bot::ahead_of(&victim).context("the bot did not recognise the trade")?;
        let [trader, bot] = self.arena.race(victim, ahead).await;
        let (trader_seq, bot_seq) = (self.settled(trader).await?, self.settled(bot).await?);
        self.settled(self.arena.attacker().submit(transaction(bot::behind(nonce))).await).await?;
        let shortfall = quote.saturating_sub(held().await? - tokens);
        Ok(Trade {
            trader_seq,
            bot_seq,
            bot_profit_ether: (self.wealth_of_bot().await? - wealth) as f64 / ETHER as f64,
            trader_loss_ether: f64::from(shortfall) / f64::from(quote) * SIZE as f64,
        })
    }

    /// The position of a transaction that succeeded. Later queries see its effect.
    async fn settled(&self, fate: Fate) -> Result<u64> {
        let Fate::Committed { seq, outcome: Outcome::Applied(_) } = fate else {
            bail!("a transaction ended as {fate:?}");
        };
        while self.reader.read(seq, 1).await?.is_empty() {}
        Ok(seq)
    }

    async fn ask<T: DeserializeOwned>(&self, method: &str, param: Value) -> Result<T> {
        let query =
            |query| self.reader.query(query).map_ok(|it| it.result).map_err(RpcError::failed);
        Ok(Call::new(method, vec![param]).make(query).await?)
    }

    async fn call<C: SolCall>(&self, call: C) -> Result<C::Return> {
        let request = json!({ "to": exchange(), "input": Bytes::from(call.abi_encode()) });
        Ok(C::abi_decode_returns(&self.ask::<Bytes>("eth_call", request).await?)?)
    }

    /// In wei.
    async fn wealth_of_bot(&self) -> Result<i128> {
        let balance = |address: Address| self.ask::<U256>("eth_getBalance", json!(address));
        let (contract, owner) = tokio::try_join!(
            balance(contracts::bot()),
            balance(TestKey::number(ATTACKER).address())
        )?;
        Ok((contract + owner).saturating_to())
    }
}
