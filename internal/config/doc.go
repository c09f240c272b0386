// Package config turns flags, STARMIRROR_* variables and a TOML file into one
// validated Config. A flag beats a variable, which beats the file.
//
// Each setting is one row of the table in settings.go, which gives its flag,
// variable, key, help, default and parser. Every value reaches its parser as
// text, wherever it came from, so all three sources accept the same forms.
package config
