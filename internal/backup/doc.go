// Package backup writes a backup of a data folder, and fills a data folder from one.
package backup
