//! The replica's state machines without I/O: scripted faults, liars, formats and hostile bytes.

mod admission;
mod ambushes;
mod five;
mod formats;
mod headers;
mod inbox;
mod laggards;
mod liars;
mod memory;
mod mempool;
mod mutations;
mod net;
mod rejoining;
mod roll_calls;
mod samples;
mod shipped;
mod short_parts;
mod stalls;
mod takeovers;
mod targets;
mod tips;
mod tricks;
mod versions;
mod voting;
