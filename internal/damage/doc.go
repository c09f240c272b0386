// Package damage tests a whole daemon whose store's files are damaged.
package damage
