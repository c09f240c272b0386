package daemon_test

import (
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/server/sitetest"
	"github.com/starmirror/starmirror/internal/simnet"
)

func TestAnUnresolvableHandleWaitsWhileTheOthersAreMirrored(t *testing.T) {
	network := sitetest.Network(t)
	alice := network.NewAccount(simnet.AccountConfig{Records: 5, Handle: "alice.test"})
	settings := sitetest.Settings(t, network)
	settings.Repos = []string{"late.test", "alice.test"}
	d := sitetest.Start(t, settings)
	d.Await(alice)
	sitetest.Get(t, d.AdminURL()+"/api/status").Want(t, 200, "late.test cannot be found")

	late := network.NewAccount(simnet.AccountConfig{Records: 5, Handle: "late.test"})
	d.Await(late)
	if status := sitetest.Get(t, d.AdminURL()+"/api/status").Body; strings.Contains(status, "late.test") {
		t.Errorf("the warning stays: %s", status)
	}
	late.SetHandle("renamed.test").Emit()
	d.Stop()
	d = sitetest.Start(t, settings)
	d.Await(late)
	sitetest.Get(t, d.AdminURL()+"/api/repo?id=late.test").Want(t, 200, late.DID(), `"configured":true`)
}
