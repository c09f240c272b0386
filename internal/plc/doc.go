// Package plc keeps a local copy of the PLC directory: the latest key, host and handle of each DID.
// It reads the directory's export from the start, and then follows its end.
//
// The copy is only a cache. It answers nothing unless it has lately seen the export's end, because an
// old key would accept an old host's repo. If its files are damaged, it starts over. It trusts the
// directory as a look-up does, and checks no operation's signature.
package plc
