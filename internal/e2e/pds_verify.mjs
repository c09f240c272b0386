// Checks a mirror's CARs, slices and proofs with Bluesky's library, against the PDS's own export.
// Reads {pds, mirror, accounts: [{did, key, paths}]}, and prints how much it verified.
import assert from 'node:assert/strict'
import { json } from 'node:stream/consumers'
import { verifyProofs, verifyRecords, verifyRepoCar } from '@atproto/repo'

const { pds, mirror, accounts } = await json(process.stdin)

async function car(base, method, params) {
  const res = await fetch(`${base}/xrpc/com.atproto.sync.${method}?${new URLSearchParams(params)}`)
  assert.equal(res.status, 200, res.url)
  return new Uint8Array(await res.arrayBuffer())
}
const pathOf = ({ collection, rkey }) => `${collection}/${rkey}`
const listed = (repo) => repo.creates.map((c) => `${pathOf(c)} ${c.cid}`).sort()

const counts = { repos: 0, records: 0, present: 0, absent: 0, slices: 0 }
for (const { did, key, paths } of accounts) {
  const theirs = await verifyRepoCar(await car(pds, 'getRepo', { did }), did, key)
  const ours = await verifyRepoCar(await car(mirror, 'getRepo', { did }), did, key)
  assert.equal(String(ours.commit.cid), String(theirs.commit.cid))
  assert.deepEqual(listed(ours), listed(theirs))
  counts.repos++
  counts.records += ours.creates.length

  const cids = new Map(theirs.creates.map((c) => [pathOf(c), c.cid]))
  for (const path of paths) {
    const [collection, rkey] = path.split('/')
    const cid = cids.get(path) ?? null
    const truth = { collection, rkey, cid }
    const lie = { collection, rkey, cid: cid ? null : theirs.commit.cid }
    const proof = await car(mirror, 'getRecord', { did, collection, rkey })
    assert.deepEqual(await verifyProofs(proof, [truth, lie], did, key), { verified: [truth], unverified: [lie] })
    counts[cid ? 'present' : 'absent']++
  }

  for (const [collection, creates] of Map.groupBy(theirs.creates, (c) => c.collection)) {
    const records = await verifyRecords(await car(mirror, 'getRepo', { did, collection }), did, key)
    assert.deepEqual(records.map(pathOf).sort(), creates.map(pathOf).sort())
    counts.slices++
  }
}
console.log(JSON.stringify(counts))
