/* On MIPS every function gets a descriptor that only debuggers read, and stripping leaves them. The
   unwind tables of the C libraries are of no use either, since a panic aborts. */
SECTIONS {
  /DISCARD/ : { *(.pdr .eh_frame .eh_frame_hdr) }
} INSERT AFTER .text;
