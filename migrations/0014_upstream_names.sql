-- What the Internet gateway at this address called itself at the last pairing, if that was another name.
ALTER TABLE upstreams ADD COLUMN other_name TEXT;
