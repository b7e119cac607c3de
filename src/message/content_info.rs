//! The outer layer of every CMS value (RFC 5652, section 3).

use crate::asn1::oid::Oid;
use crate::asn1::{self, Fields, Malformed, NestedEncoder, tag};

/// The fields of the value inside, which must be of type `kind`.
pub(super) fn open<'a>(
    bytes: &'a [u8],
    kind: Oid,
    name: &'static str,
) -> Result<Fields<'a>, Malformed> {
    let mut outer = Fields::of_sequence(bytes, "the CMS value")?;
    Malformed::unless(outer.required(tag::OID, "the CMS type")?.is_oid(kind), "the CMS type")?;
    let inside = outer.required(tag::constructed(0), name)?;
    outer.end()?;
    Ok(inside.only(tag::SEQUENCE)?.fields())
}

pub(super) fn wrap(kind: Oid, value: NestedEncoder<'_>) -> NestedEncoder<'_> {
    value.wrap(tag::constructed(0), &[], &[]).wrap(tag::SEQUENCE, &asn1::encoded(&kind), &[])
}
