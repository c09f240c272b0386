package server

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/network"
	"github.com/starmirror/starmirror/store"
)

// ErrTooManyLookups says that a visitor, or all of them together, must wait before the next look-up.
var ErrTooManyLookups = errors.New("too many look-ups of handles and DIDs: try again in a moment")

const (
	// Look-ups that miss the cache: a second and in a burst, for all visitors and for one.
	totalLookupRate, totalLookupBurst   = 10, 50
	clientLookupRate, clientLookupBurst = 1, 20

	cachedHandles, cachedDocuments = 16384, 1024
	answerLife, failureLife        = 5 * time.Minute, 10 * time.Second
	lookupTimeout                  = 10 * time.Second
)

// Lookups resolves handles and DIDs for visitors. It caches, limits their rate,
// and fetches the document only of a DID that the store knows. The visitor is
// taken from the context of a request that came through a Server.
type Lookups struct {
	upstream  *network.Client
	store     *store.Store
	total     *rate.Limiter
	clients   *rateTable
	handles   *lru.Cache[string, answer[string]]
	documents *lru.Cache[documentKey, answer[document]]
}

type document struct {
	json   json.RawMessage
	handle string // the one that it claims, in lower case, or ""
}

// A documentKey changes when the mirror hears of a new document.
type documentKey struct {
	did      string
	resolved int64
	stale    bool
}

type answer[T any] struct {
	value   T
	err     error
	expires time.Time
}

// NewLookups returns a Lookups with empty caches. It works once it has been given to New.
func NewLookups(client *network.Client) *Lookups {
	// Neither fails for a size above 0.
	handles, _ := lru.New[string, answer[string]](cachedHandles)
	documents, _ := lru.New[documentKey, answer[document]](cachedDocuments)
	return &Lookups{
		upstream: client, total: rate.NewLimiter(totalLookupRate, totalLookupBurst),
		clients: newRateTable(clientLookupRate, clientLookupBurst), handles: handles, documents: documents,
	}
}

// attach names the store, and leaves nine tenths of the PLC directory's rate to the mirror.
func (l *Lookups) attach(st *store.Store, plcRate float64) {
	l.store = st
	if share := plcRate / 10; share > 0 && share < totalLookupRate {
		l.total.SetLimit(rate.Limit(share))
		l.total.SetBurst(max(2, int(share*totalLookupBurst/totalLookupRate)))
	}
}

// Lookup returns the DID that id names. A DID names itself. If the store knows
// the DID, a handle counts only if the document claims it. Any other DID is
// returned unchecked, as there is nothing to show for it.
//
// It fails with network.ErrUnknownHandle, ErrTooManyLookups or an error that may pass.
func (l *Lookups) Lookup(ctx context.Context, id string) (string, error) {
	if strings.HasPrefix(id, "did:") {
		return id, nil
	}
	did, err := l.pointsTo(ctx, id)
	if err != nil {
		return "", err
	}
	head, err := l.store.Head(did)
	if err != nil {
		return "", err
	}
	if !head.Known || !head.KeyStale && strings.EqualFold(head.Handle, id) {
		return did, nil
	}
	doc, err := l.document(ctx, &head)
	if err != nil && !isGone(err) {
		return "", err
	}
	if !strings.EqualFold(doc.handle, id) {
		return "", fmt.Errorf("%w: it points to %s, which does not claim it", network.ErrUnknownHandle, did)
	}
	return did, nil
}

func isGone(err error) bool {
	return errors.Is(err, mirror.ErrUnknownDID) || errors.Is(err, mirror.ErrTombstoned)
}

func (l *Lookups) pointsTo(ctx context.Context, handle string) (string, error) {
	handle = strings.ToLower(handle)
	return cached(ctx, l, l.handles, handle, answerLife, func(ctx context.Context) (string, error) {
		return l.upstream.ResolveHandle(ctx, handle)
	})
}

// document returns the DID document of an account that the store knows.
func (l *Lookups) document(ctx context.Context, head *store.Head) (document, error) {
	life := answerLife
	if head.KeyStale {
		life = failureLife // a further change would not show in the head
	}
	key := documentKey{head.DID, head.Resolved.UnixMicro(), head.KeyStale}
	return cached(ctx, l, l.documents, key, life, func(ctx context.Context) (document, error) {
		raw, identity, err := l.upstream.Document(ctx, head.DID)
		return document{raw, strings.ToLower(identity.Handle)}, err
	})
}

func cached[K comparable, T any](
	ctx context.Context, l *Lookups, cache *lru.Cache[K, answer[T]], key K, life time.Duration, ask func(context.Context) (T, error),
) (value T, err error) {
	if a, ok := cache.Get(key); ok && time.Now().Before(a.expires) {
		return a.value, a.err
	}
	if l.clients.take(clientOf(ctx)) > 0 || !l.total.Allow() {
		return value, ErrTooManyLookups
	}
	limited, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	if value, err = ask(limited); err != nil {
		life = failureLife
	}
	// One visitor's leaving is no answer for the next.
	if ctx.Err() == nil {
		cache.Add(key, answer[T]{value, err, time.Now().Add(life)})
	}
	return value, err
}
