//! Tests of the tunnel's logic, and the helpers that they share.

mod connections;
mod frames;
mod services;
mod session;
mod switch;

use super::frame::{Address, Message};

fn at(service: &str, stream: i32, connection: u32) -> Address {
    Address { service: service.into(), stream, connection }
}

/// An address as V1 has it.
fn v1(stream: i32) -> Address {
    at("", stream, 0)
}

fn data(address: Address) -> Message {
    Message::Data(address, "hello".into())
}

fn names(names: &[&str]) -> Vec<String> {
    names.iter().map(ToString::to_string).collect()
}
