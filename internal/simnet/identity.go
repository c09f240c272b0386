package simnet

import (
	"net/http"
	"strings"
)

const webDIDPath = "/.well-known/did.json"

type didDocument struct {
	Context            []string             `json:"@context"`
	ID                 string               `json:"id"`
	AlsoKnownAs        []string             `json:"alsoKnownAs"`
	VerificationMethod []verificationMethod `json:"verificationMethod"`
	Service            []didService         `json:"service"`
}

type verificationMethod struct {
	ID                 string `json:"id"`
	Type               string `json:"type"`
	Controller         string `json:"controller"`
	PublicKeyMultibase string `json:"publicKeyMultibase"`
}

type didService struct {
	ID              string `json:"id"`
	Type            string `json:"type"`
	ServiceEndpoint string `json:"serviceEndpoint"`
}

func (n *Network) servePLC(r *request) {
	if r.method == ExportOperations {
		n.serveOperations(r)
		return
	}
	a := n.Account(r.did)
	if r.method != ResolveDID || a == nil || a.didServer != n.plc {
		r.fail(http.StatusNotFound, "", "DID not registered: "+r.did)
		return
	}
	a.sendDocument(r)
}

func (a *Account) serveWebDID(r *request) {
	if r.http.URL.Path != webDIDPath {
		http.NotFound(r, r.http)
		return
	}
	a.sendDocument(r)
}

func (a *Account) sendDocument(r *request) {
	a.mu.Lock()
	k, handle, host, tombstoned := a.key, a.handle, a.host, a.tombstoned
	a.mu.Unlock()
	if tombstoned && a.didServer == a.net.plc && a.net.config.TombstoneNotFound {
		r.fail(http.StatusNotFound, "", "DID not available: "+a.did)
		return
	}
	if tombstoned {
		r.fail(http.StatusGone, "", "DID not available: "+a.did)
		return
	}
	method := verificationMethod{ID: "#atproto", Controller: a.did}
	if a.legacyKeyForm {
		method.Type, method.PublicKeyMultibase = k.legacyForm()
	} else {
		method.ID, method.Type, method.PublicKeyMultibase = a.did+"#atproto", "Multikey", k.multikey()
	}
	reply(r, http.StatusOK, didDocument{
		Context:            []string{"https://www.w3.org/ns/did/v1", "https://w3id.org/security/multikey/v1"},
		ID:                 a.did,
		AlsoKnownAs:        []string{"at://" + handle},
		VerificationMethod: []verificationMethod{method},
		Service:            []didService{{ID: "#atproto_pds", Type: "AtprotoPersonalDataServer", ServiceEndpoint: host.URL()}},
	})
}

func (n *Network) resolveHandle(r *request) {
	n.mu.RLock()
	a := n.byHandle[strings.ToLower(r.param("handle"))]
	n.mu.RUnlock()
	if a == nil {
		r.fail(http.StatusBadRequest, "InvalidRequest", "Unable to resolve handle")
		return
	}
	reply(r, http.StatusOK, struct {
		DID string `json:"did"`
	}{a.did})
}
