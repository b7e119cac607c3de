/* The kernel maps code 64 KiB at a time, so code that never runs costs memory if it lies beside
   code that does. This keeps together what an idle gateway has no use for. A pattern that stops
   matching costs only that memory. Names are in rustc's legacy mangling: a crate's functions, then its
   trait methods. */
SECTIONS {
  .text.optional : {
    *(.text._ZN6rustls* .text._ZN*_$LT$rustls..*)
    *(.text._ZN6webpki* .text._ZN*_$LT$webpki..*)
    *(.text._ZN5rcgen* .text._ZN*_$LT$rcgen..*)
    *(.text._ZN2h2* .text._ZN*_$LT$h2..*)
    *(.text._ZN5prost* .text._ZN*_$LT$prost..*)
    *(.text._ZN10simple_dns* .text._ZN*_$LT$simple_dns..*)
    *(.text._ZN13crypto_bigint* .text._ZN*_$LT$crypto_bigint..*)
    *(.text._ZN13crypto_primes* .text._ZN*_$LT$crypto_primes..*)
    *(.text._ZN10primeorder* .text._ZN*_$LT$primeorder..*)
    *(.text._ZN10primefield* .text._ZN*_$LT$primefield..*)
    *(.text._ZN14elliptic_curve* .text._ZN*_$LT$elliptic_curve..*)
    *(.text._ZN4p256* .text._ZN*_$LT$p256..*)
    *(.text._ZN4p384* .text._ZN*_$LT$p384..*)
    *(.text._ZN4p521* .text._ZN*_$LT$p521..*)
    *(.text._ZN3aes* .text._ZN*_$LT$aes..*)
    *(.text._ZN13clap_complete* .text._ZN*_$LT$clap_complete..*)
    *(.text._ZN11clap_mangen* .text._ZN*_$LT$clap_mangen..*)
    *(.text._ZN5hyper5proto2h2* .text._ZN5hyper6client* .text._ZN6awalad3cli6manage*)
    *(.text._ZN6awalad6tunnel* .text._ZN6awalad7courier* .text._ZN6awalad7gateway5cargo*)
    *(.text._ZN6awalad5store8recovery* .text._ZN6awalad5store6backup*)
    *(.text._ZN6awalad6pohttp* .text._ZN6awalad5poweb6uplink*)
    *(.text._ZN6awalad3net3dns* .text._ZN6awalad3net3tls* .text._ZN6awalad3net4dial*)
    *(.text._ZN3rsa* .text._ZN4ring2ec* .text._ZN4ring4aead*)
    *libring-*:*25519*(.text .text.*)
    *libring-*:*p256*(.text .text.*)
    *libring-*:*p384*(.text .text.*)
    *libring-*:*aes*(.text .text.*)
    *libring-*:*chacha*(.text .text.*)
    *(.text.*core..fmt..Debug* .text._ZN4core5slice4sort* .text.unlikely.*)
  }
} INSERT AFTER .text;
