// Package sitetest runs a whole daemon against a simulated network, in process,
// for the tests of the pages, the admin API and the commands that call it.
package sitetest
