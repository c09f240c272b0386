package server

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/starmirror/starmirror/internal/shard"
)

const (
	// shardParam says which shard, as I/N, the sender takes this node for. A
	// request that has it is answered from this node alone, so none goes round.
	shardParam = "shard"
	// shardHeader says which shard a node is.
	shardHeader = "Starmirror-Shard"

	peerTimeout  = 10 * time.Second
	maxPeerReply = 8 << 20
)

var (
	asShard = format{"a shard, such as 0/3", regexp.MustCompile(`^\d{1,6}/\d{1,6}$`).MatchString}

	// errRedirected ends a handler whose reply has been sent.
	errRedirected = errors.New("redirected")
)

func (s *Server) shardName(index int) string {
	return fmt.Sprintf("%d/%d", index, s.cfg.Settings.Shard.Count)
}

func mismatch(taken, is string) error {
	return unavailable("ShardMismatch", fmt.Sprintf(
		"the nodes disagree about the shards: the one taken for %s is %s; check --shard and --peer on each", taken, is))
}

func (s *Server) checkShard(c *call) error {
	taken := c.query.optional(shardParam, asShard)
	if taken == "" || c.query.err != nil {
		return c.query.err
	}
	is := s.shardName(s.cfg.Settings.Shard.Index)
	c.w.Header().Set(shardHeader, is)
	if taken != is {
		return mismatch(taken, is)
	}
	return nil
}

// peerURL returns the same request, addressed to one shard.
func (s *Server) peerURL(c *call, index int) string {
	query := maps.Clone(c.query.Values)
	query.Set(shardParam, s.shardName(index))
	return s.cfg.Settings.Peers[index] + c.r.URL.EscapedPath() + "?" + query.Encode()
}

// own returns nil if the DID is this node's, and otherwise sends the client to its owner.
func (s *Server) own(c *call, did string) error {
	me := s.cfg.Settings.Shard
	owner := shard.Of(did, me.Count)
	switch {
	case owner == me.Index:
		return nil
	case len(s.cfg.Settings.Peers) == 0 || c.query.Get(shardParam) != "":
		return refuse(http.StatusMisdirectedRequest, "WrongShard",
			fmt.Sprintf("%s belongs to shard %s, and this node is shard %s", did, s.shardName(owner), s.shardName(me.Index)))
	}
	c.w.Header().Set("Location", s.peerURL(c, owner))
	c.w.WriteHeader(http.StatusTemporaryRedirect)
	return errRedirected
}

// newPeerClient needs no address guard: the operator gave the peers' URLs, and no redirect is followed.
func newPeerClient() *http.Client {
	return &http.Client{
		Transport:     &http.Transport{MaxIdleConnsPerHost: 16, IdleConnTimeout: 30 * time.Second, ForceAttemptHTTP2: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// askPeers returns every other shard's own reply to the call, or none if the call is for this node alone.
func askPeers[T any](s *Server, c *call, sound func(*T) bool) ([]T, error) {
	peers, me := s.cfg.Settings.Peers, s.cfg.Settings.Shard.Index
	if len(peers) == 0 || c.query.Get(shardParam) != "" {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(c.ctx, peerTimeout)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	parts := make([]T, len(peers))
	for i := range peers {
		if i == me {
			continue
		}
		group.Go(func() error {
			body, err := s.askPeer(ctx, c, i)
			if err == nil && (json.Unmarshal(body, &parts[i]) != nil || !sound(&parts[i])) {
				err = errors.New("its reply is malformed")
			}
			if _, told := errors.AsType[*refusal](err); err == nil || told {
				return err
			}
			if !errors.Is(ctx.Err(), context.Canceled) {
				s.peerLog.Do(func() { s.log.Warn("a shard does not answer", zap.String("peer", peers[i]), zap.Error(err)) })
			}
			return unavailable("ShardUnavailable", fmt.Sprintf("shard %s does not answer, and the reply would lack its part", s.shardName(i)))
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return slices.Delete(parts, me, me+1), nil
}

func (s *Server) askPeer(ctx context.Context, c *call, index int) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, s.peerURL(c, index), nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("User-Agent", "starmirror/"+s.cfg.Version)
	// A peer that trusts this node then rates the client, and not all of this node's clients as one.
	req.Header.Set("X-Forwarded-For", c.client.addr.String())
	resp, err := s.peers.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	switch taken, is := s.shardName(index), resp.Header.Get(shardHeader); {
	case asShard.valid(is) && is != taken:
		return nil, mismatch(taken, is)
	case resp.StatusCode != http.StatusOK:
		return nil, fmt.Errorf("HTTP status %d", resp.StatusCode)
	case is != taken:
		return nil, errors.New("it is not a starmirror node")
	}
	return io.ReadAll(io.LimitReader(resp.Body, maxPeerReply))
}
