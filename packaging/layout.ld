/* Keeps the code that a gateway does not run out of its memory. build.rs links release builds with this
   script, after idle.ld has taken what a plain gateway runs.

   The kernel maps code 64 KiB at a time, so code that never runs still costs memory if it lies beside
   code that does. This script gathers such code in one section, which an idle gateway never touches.

   The patterns match rustc's legacy mangling, which puts each name's length before it: the functions
   of awalad::net::tls start with _ZN6awalad3net3tls. A pattern with $LT$ matches the trait methods of
   a crate's types.

   The linker says nothing when a pattern matches nothing, so two checks do. tests/layout.rs looks for
   the modules and crates that are named here, and tests/packages/layout inspects a real link. The
   latter needs each rule on a line of its own. A pattern whose code is all inlined can be removed. */
SECTIONS {
  .text.optional : {
    /* A home that has a link and serves the web app runs this. */
    *(.text._ZN6rustls* .text._ZN*_$LT$rustls..*)
    *(.text._ZN6webpki* .text._ZN*_$LT$webpki..*)
    *(.text._ZN5prost* .text._ZN*_$LT$prost..*)
    *(.text._ZN10simple_dns* .text._ZN*_$LT$simple_dns..*)
    *(.text._ZN10primeorder* .text._ZN*_$LT$primeorder..*)
    *(.text._ZN*_$LT$primefield..*)
    *(.text._ZN14elliptic_curve*)
    *(.text._ZN4p256*)
    *(.text._ZN3aes* .text._ZN*_$LT$aes..*)
    *(.text._ZN5hyper6client* .text._ZN6awalad9transport5poweb6uplink*)
    *(.text._ZN6awalad3net6client3dns* .text._ZN6awalad3net3tls* .text._ZN6awalad3net6client6dialer*)
    *(.text._ZN6awalad8endpoint* .text.*drop_in_place$LT$awalad..endpoint..*)
    *(.text._ZN6awalad9messenger* .text.*drop_in_place$LT$awalad..messenger..*)
    *(.text._ZN13fluent_bundle* .text._ZN13fluent_syntax*)
    *(.text._ZN4hpke* .text._ZN6argon2*)
    *(.text._ZN16curve25519_dalek* .text.*curve25519_dalek..*)
    *(.text._ZN3rsa* .text._ZN4ring2ec* .text._ZN4ring4aead*)
    *libring-*:*25519*(.text .text.*)
    *libring-*:*p256*(.text .text.*)
    *libring-*:*aes*(.text .text.*)
    *libring-*:*chacha*(.text .text.*)
    *(.text._ZN4core5slice4sort* .text.unlikely.*)
    *(.text._ZN13crypto_bigint* .text._ZN*_$LT$crypto_bigint..*)

    /* Even such a home seldom runs the rest. */
    *(.text.*core..fmt..Debug*)
    *(.text._ZN2h2* .text._ZN*_$LT$h2..* .text._ZN5hyper5proto2h2* .text._ZN*_$LT$hyper..proto..h2..*)
    *(.text._ZN6awalad5store6sqlite8recovery* .text._ZN6awalad5store6sqlite6backup*)
    *(.text._ZN13crypto_primes*)
    *(.text._ZN5rcgen* .text._ZN*_$LT$rcgen..*)
    *(.text._ZN6awalad7control8accounts* .text.*$LT$awalad..control..accounts..* .text._ZN6awalad7control6client*)
    *(.text._ZN*_$LT$p384..*)
    *libring-*:*p384*(.text .text.*)
    *(.text._ZN4p521* .text._ZN*_$LT$p521..*)
    *(.text._ZN6awalad6tunnel* .text._ZN6awalad9transport7courier* .text._ZN6awalad7gateway5cargo*)
    *(.text._ZN6awalad9transport6pohttp* .text._ZN6awalad9transport9neighbour*)
    *(.text.*$LT$awalad..transport..neighbour..* .text.*drop_in_place$LT$awalad..transport..courier..*)
    *(.text._ZN6awalad7gateway10neighbours7proving* .text._ZN6awalad7gateway10neighbours8own_card*)
    *(.text._ZN6awalad5store6sqlite8carrying* .text._ZN6awalad7message4card*)
    *(.text._ZN6awalad5store8postgres* .text.*awalad..store..postgres..*)
    *(.text._ZN13sqlx_postgres* .text.*sqlx_postgres..* .text._ZN9sqlx_core4pool* .text._ZN9sqlx_core3net*)
    *(.text._ZN6awalad4acme* .text._ZN12instant_acme* .text.*instant_acme..*)
    *(.text._ZN12clap_builder* .text.*$LT$clap_builder..* .text.*clap_builder..derive..*)
    *(.text._ZN13clap_complete*)
    *(.text._ZN11clap_mangen* .text._ZN6qrcode*)
    *(.text._ZN6awalad3cli5start* .text._ZN6awalad3cli6manage* .text._ZN6awalad3cli9messaging* .text._ZN6awalad3cli7inspect*)
    *(.text._ZN6awalad3cli6output* .text.*gimli*)
    *(.text.*drop_in_place$LT$awalad..cli..* .text.*drop_in_place$LT$awalad..tunnel..*)
  }
} INSERT AFTER .text;
