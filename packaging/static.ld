/* On MIPS every function gets a descriptor that only debuggers read, and stripping leaves them. */
SECTIONS {
  /DISCARD/ : { *(.pdr) }
} INSERT AFTER .text;
