// Package origin gives each server one spelling, scheme://host[:port], so that
// settings, DID documents and listings can be compared as strings.
package origin
