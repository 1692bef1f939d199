//! Durable state of a FlashOrder replica.
