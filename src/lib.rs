mod asn1;
pub mod clock;
pub mod message;
pub mod pki;
#[cfg(test)]
mod testing;
