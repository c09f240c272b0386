// Package guard keeps addresses that strangers choose from reaching private networks.
package guard
