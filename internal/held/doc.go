// Package held finds and reads the copies of a repo that a data folder holds, served or not.
// It is for the operator alone, and changes nothing.
package held
