// Package repofile opens the repo files that a user names, by path, by http(s)
// URL or as "-" for a standard stream, and writes the files that commands make.
//
// A pack that allows random access is read through its index, and over HTTP
// only in the ranges that are needed. Everything else is streamed.
package repofile
