//! Identifiers, keys, committee, messages and codec of FlashOrder.
