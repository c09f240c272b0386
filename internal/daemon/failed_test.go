package daemon_test

import (
	"testing"

	"github.com/starmirror/starmirror/internal/server/sitetest"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
)

func TestAJobThatWasGivenUpIsShownWithItsCause(t *testing.T) {
	network := sitetest.Network(t)
	a := network.NewAccount(simnet.AccountConfig{Records: 5})
	d := sitetest.Start(t, sitetest.Settings(t, network, a))
	d.Await(a)
	a.Host().Inject(simnet.Fault{Kind: simnet.NotImplemented})
	sitetest.Send(t, "POST", d.AdminURL()+"/api/repo/resync?id="+a.DID(), nil).Want(t, 200)
	testenv.Eventually(t, func() error {
		return sitetest.Get(t, d.AdminURL()+"/api/repo?id="+a.DID()).Check(200, `"state":"failed","served":true`, `"failure":"`)
	})
	sitetest.Get(t, d.AdminURL()+"/?id="+a.DID()).Want(t, 200, "1 failed", "Given up", "has given up on 1")
	sitetest.Get(t, d.AdminURL()+"/metrics").Want(t, 200, `starmirror_repos{state="failed"} 1`)
	sitetest.Get(t, d.URL()+"/xrpc/com.atproto.sync.getRepo?did="+a.DID()).Want(t, 200)
	sitetest.Get(t, d.URL()+"/xrpc/blue.microcosm.hubble.getStats").Want(t, 200, `"active":1`, `"invalid":1`)
}
