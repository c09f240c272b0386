package car_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/car"
)

func TestASoundHeaderOfAnotherVersionIsRefused(t *testing.T) {
	for _, version := range []string{"\x00", "\x03"} {
		header := strings.Replace(string(file()[1:]), "version\x01", "version"+version, 1)
		if _, _, err := read(t, section(header)); !errors.Is(err, car.ErrNotCAR) {
			t.Errorf("version %d: got %v", version[0], err)
		}
	}
}
