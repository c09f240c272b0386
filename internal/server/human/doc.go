// Package human words numbers, times and outside text for the pages and the terminal.
package human
