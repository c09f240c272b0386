// Package assets holds what the public page and the dashboard share: the style
// sheet, the icon, the template functions and the content security policy.
package assets
