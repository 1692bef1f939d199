//! Accounts, storage and code as the virtual machine sees them: the stored state, under some changes.

use std::collections::{BTreeMap, HashMap};
use std::io;

use alloy_consensus::Header;
use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use alloy_rlp::{Decodable, Encodable};
use flashorder::execution::{DiskMap, MapView};
use revm::context::result::{EVMError, ResultAndState};
use revm::context::{BlockEnv, CfgEnv, TxEnv};
use revm::database_interface::DBErrorMarker;
use revm::handler::MainnetContext;
use revm::primitives::KECCAK_EMPTY;
use revm::primitives::hardfork::SpecId;
use revm::state::{AccountInfo, Bytecode, EvmState};
use revm::{Context, Database, ExecuteEvm, MainBuilder, MainContext, MainnetEvm};

use crate::genesis::{Allocation, Genesis};
use crate::records::{Account, Key, Sealed, Undo, decode};
use crate::transaction::Refused;

pub(crate) const SPEC: SpecId = SpecId::OSAKA;
/// The most contracts whose analysed code is held.
const MAX_CODES: usize = 1_024;

pub(crate) struct World {
    view: MapView,
    /// By key, with an empty value for none.
    changes: BTreeMap<Vec<u8>, Bytes>,
    codes: HashMap<B256, Bytecode>,
    block_hashes: HashMap<u64, B256>,
}

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub(crate) struct DiskError(#[from] io::Error);

impl DBErrorMarker for DiskError {}

impl World {
    pub(crate) fn new(view: MapView) -> Self {
        Self { view, changes: BTreeMap::new(), codes: HashMap::new(), block_hashes: HashMap::new() }
    }

    /// Takes back a block. Blocks must be undone newest first.
    pub(crate) fn undo(&mut self, changes: Vec<Undo>) {
        self.changes.extend(changes.into_iter().map(|Undo { key, value }| (key.into(), value)));
    }

    fn get<T: Decodable>(&self, key: Key) -> io::Result<Option<T>> {
        match self.changes.get(&key.bytes()) {
            Some(value) => (!value.is_empty()).then(|| decode(value)).transpose(),
            None => key.get(&self.view),
        }
    }

    fn set(&mut self, key: Key, value: Option<impl Encodable>) {
        self.changes.insert(key.bytes(), value.map(alloy_rlp::encode).unwrap_or_default().into());
    }

    pub(crate) fn account(&self, address: Address) -> io::Result<Account> {
        let empty = Account { nonce: 0, balance: U256::ZERO, code_hash: KECCAK_EMPTY };
        Ok(self.get(Key::Account(address))?.unwrap_or(empty))
    }

    pub(crate) fn slot(&self, address: Address, slot: U256) -> io::Result<U256> {
        Ok(self.get(Key::Slot(address, slot))?.unwrap_or_default())
    }

    pub(crate) fn code(&self, hash: B256) -> io::Result<Bytes> {
        Ok(self.get(Key::Code(hash))?.unwrap_or_default())
    }

    fn set_slot(&mut self, address: Address, slot: U256, value: U256) {
        self.set(Key::Slot(address, slot), Some(value).filter(|it| !it.is_zero()));
    }

    pub(crate) fn allocate(
        &mut self,
        address: Address,
        Allocation { balance, nonce, code, storage }: &Allocation,
    ) {
        let code_hash = keccak256(code);
        self.set(
            Key::Account(address),
            Some(Account { nonce: nonce.to(), balance: *balance, code_hash }),
        );
        self.set(Key::Code(code_hash), Some(code).filter(|it| !it.is_empty()));
        storage.iter().for_each(|(slot, value)| self.set_slot(address, *slot, *value));
    }

    /// Applies what a transaction did. A contract can destroy itself only in the transaction that made it
    /// (EIP-6780), so none of its storage is here by then.
    pub(crate) fn commit(&mut self, state: EvmState) {
        for (address, account) in state.into_iter().filter(|(_, account)| account.is_touched()) {
            if account.is_selfdestructed() || account.is_empty() {
                self.set(Key::Account(address), None::<Account>);
                continue;
            }
            let AccountInfo { nonce, balance, code_hash, ref code, .. } = account.info;
            self.set(Key::Account(address), Some(Account { nonce, balance, code_hash }));
            if let Some(code) =
                code.as_ref().filter(|code| account.is_created() && !code.is_empty())
            {
                self.set(Key::Code(code_hash), Some(code.original_bytes()));
            }
            account
                .changed_storage_slots()
                .for_each(|(slot, it)| self.set_slot(address, *slot, it.present_value));
        }
    }

    /// Writes the changes to `map`, and gives what would take them back.
    pub(crate) fn flush(&self, map: &mut DiskMap) -> io::Result<Vec<Undo>> {
        let (Self { view, changes, .. }, mut undo) = (self, Vec::new());
        for (key, value) in changes {
            let old = view.get(key)?.unwrap_or_default();
            if old != value.0 {
                if value.is_empty() { map.delete(key) } else { map.put(key, value.0.clone()) }?;
                undo.push(Undo { key: key.clone().into(), value: old.into() });
            }
        }
        Ok(undo)
    }
}

impl Database for World {
    type Error = DiskError;

    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>, DiskError> {
        let info = |Account { nonce, balance, code_hash }| AccountInfo {
            nonce,
            balance,
            code_hash,
            code: None,
            account_id: None,
        };
        Ok(self.get(Key::Account(address))?.map(info))
    }

    fn code_by_hash(&mut self, hash: B256) -> Result<Bytecode, DiskError> {
        if let Some(code) = self.codes.get(&hash) {
            return Ok(code.clone());
        }
        if self.codes.len() == MAX_CODES {
            self.codes.clear();
        }
        let code = Bytecode::new_legacy(self.code(hash)?);
        Ok(self.codes.entry(hash).or_insert(code).clone())
    }

    fn storage(&mut self, address: Address, slot: U256) -> Result<U256, DiskError> {
        Ok(self.slot(address, slot)?)
    }

    /// The machine asks only for the last 256.
    fn block_hash(&mut self, number: u64) -> Result<B256, DiskError> {
        if !self.block_hashes.contains_key(&number) {
            let sealed = Key::Header(number).get::<Sealed>(&self.view)?;
            self.block_hashes.insert(number, sealed.map(|it| it.hash).unwrap_or_default());
        }
        Ok(self.block_hashes[&number])
    }
}

/// The virtual machine, within one block.
pub(crate) struct Machine(MainnetEvm<MainnetContext<World>>);

impl Machine {
    pub(crate) fn new(world: World, genesis: &Genesis, header: &Header) -> Self {
        let mut rules = CfgEnv::new_with_spec(SPEC).with_chain_id(genesis.chain_id);
        rules.tx_gas_limit_cap = Some(genesis.gas_cap());
        let block = BlockEnv {
            number: U256::from(header.number),
            beneficiary: header.beneficiary,
            timestamp: U256::from(header.timestamp),
            gas_limit: header.gas_limit,
            basefee: header.base_fee_per_gas.unwrap_or_default(),
            prevrandao: Some(header.mix_hash),
            ..BlockEnv::default()
        };
        Self(Context::mainnet().with_db(world).with_cfg(rules).with_block(block).build_mainnet())
    }

    /// Lets a call come from any account, with any nonce.
    pub(crate) fn for_calls(mut self) -> Self {
        (self.0.ctx.cfg.disable_nonce_check, self.0.ctx.cfg.disable_eip3607) = (true, true);
        self
    }

    pub(crate) fn world(&self) -> &World {
        &self.0.ctx.journaled_state.database
    }

    pub(crate) fn world_mut(&mut self) -> &mut World {
        &mut self.0.ctx.journaled_state.database
    }

    /// Runs a transaction, and leaves the world as it is. Only the disk causes the outer error.
    pub(crate) fn run(
        &mut self,
        transaction: TxEnv,
    ) -> io::Result<Result<ResultAndState, Refused>> {
        match self.0.transact(transaction) {
            Ok(done) => Ok(Ok(done)),
            Err(EVMError::Database(DiskError(error))) => Err(error),
            Err(EVMError::Transaction(invalid)) => Ok(Err(invalid.into())),
            Err(other) => Ok(Err(Refused::Other(other.to_string()))),
        }
    }
}
