//! Decoding SQLite's record format, which holds the values of one row.

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Integer(i64),
    Real(f64),
    Text(String),
    Blob(Vec<u8>),
}

impl Value {
    pub fn integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { None }
    }
}

/// Decodes a record. It gives nothing unless the record's header accounts for every octet of it.
pub fn decode(record: &[u8]) -> Option<Vec<Value>> {
    let mut rest = record;
    let header_len = usize::try_from(take_varint(&mut rest)?).ok()?;
    let mut types = record.get(record.len() - rest.len()..header_len)?;
    let (mut content, mut values) = (&record[header_len..], Vec::new());
    while !types.is_empty() {
        let serial_type = usize::try_from(take_varint(&mut types)?).ok()?;
        let mut take = |length: usize| content.split_off(..length);
        values.push(match serial_type {
            0 => Value::Null,
            1..=4 => Value::Integer(signed(take(serial_type)?)),
            5 => Value::Integer(signed(take(6)?)),
            6 => Value::Integer(signed(take(8)?)),
            7 => Value::Real(f64::from_bits(signed(take(8)?).cast_unsigned())),
            8 | 9 => Value::Integer((serial_type == 9).into()),
            10 | 11 => return None,
            even if even % 2 == 0 => Value::Blob(take((even - 12) / 2)?.into()),
            odd => Value::Text(String::from_utf8_lossy(take((odd - 13) / 2)?).into()),
        });
    }
    content.is_empty().then_some(values)
}

/// Takes a variable-length integer from the front of `bytes`. Up to eight octets give seven bits
/// each, and a ninth gives eight.
pub fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for _ in 0..8 {
        let octet = *bytes.split_off_first()?;
        value = value << 7 | u64::from(octet & 0x7f);
        if octet < 0x80 {
            return Some(value);
        }
    }
    Some(value << 8 | u64::from(*bytes.split_off_first()?))
}

fn signed(big_endian: &[u8]) -> i64 {
    let sign = if big_endian.first().is_some_and(|first| *first >= 0x80) { -1 } else { 0 };
    big_endian.iter().fold(sign, |value, octet| value << 8 | i64::from(*octet))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{mutated, seeded};

    const RECORD: &[u8] = b"\x07\x00\x02\x05\x09\x11\x0e\xff\xfe\x01\0\0\0\0\0hi\x2a";

    #[test]
    fn each_kind_of_value_is_read_and_a_record_must_add_up() {
        let numbers = [-2, 1 << 40, 1].map(Value::Integer);
        let rest = [Value::Text("hi".into()), Value::Blob(vec![42])];
        assert_eq!(decode(RECORD), Some([&[Value::Null][..], &numbers, &rest].concat()));
        assert_eq!(decode(&RECORD[..RECORD.len() - 1]), None);
        assert_eq!(decode(&[RECORD, b"!"].concat()), None);
        assert_eq!(take_varint(&mut &[0xff; 9][..]), Some(u64::MAX));
    }

    proptest! {
        #![proptest_config(seeded(4096))]

        #[test]
        fn a_damaged_record_gives_no_more_values_than_it_has_octets(record in mutated(RECORD.into())) {
            prop_assert!(decode(&record).is_none_or(|values| values.len() < record.len()));
        }
    }
}
