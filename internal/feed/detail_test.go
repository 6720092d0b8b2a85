package feed

import (
	"reflect"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

var (
	orders, users       = version.Relation{OID: 20000}.Table(), version.Relation{OID: 20003}.Table()
	orderRows, userRows = version.RowsOf(orders), version.RowsOf(users)
	// twin is a table that has the same Rows slot as orders.
	twin = version.Relation{OID: 20000 - 1<<14}.Table()
)

func withID(id uint64) change.Pins {
	return change.Pins{change.NewPin(change.ValueOf(1), []uint64{id})}
}

func deleteOrder(id uint64) change.Change {
	return change.Change{Table: orders, Op: change.Delete, Old: withID(id)}
}

// holding returns the reads of a result that holds one order.
func holding(id uint64) []change.Read { return []change.Read{{Table: orders, Held: withID(id)}} }

func TestTheSlotsInTheFeedAreOfWholeTablesAndTheDetailNarrowsThemAgain(t *testing.T) {
	changes := []change.Change{deleteOrder(1)}
	for name, tt := range map[string]struct {
		own      written
		sent     slots
		received written
	}{
		"a tag":         {written{slots{70000}, nil}, slots{70000}, written{slots{70000}, nil}},
		"a whole table": {written{slots{orderRows, orders}, nil}, slots{orderRows, orders}, written{slots{orderRows, orders}, nil}},
		"a row":         {written{slots{orders}, changes}, slots{orderRows, orders}, written{slots{orders}, changes}},
		"a table without changes": {
			written{slots{orders}, nil}, slots{orderRows, orders}, written{slots{orderRows, orders}, nil},
		},
		"a row and its whole table": {
			written{slots{orderRows, orders}, changes}, slots{orderRows, orders}, written{slots{orderRows, orders}, nil},
		},
		"a row and another table": {
			written{slots{userRows, orders, users}, changes}, slots{orderRows, userRows, orders, users}, written{slots{userRows, orders, users}, changes},
		},
		"a row and a table with the same Rows slot": {
			written{slots{orderRows, twin, orders}, changes}, slots{orderRows, twin, orders}, written{slots{orderRows, twin, orders}, nil},
		},
	} {
		own := slotSet{}
		for _, slot := range tt.own.slots {
			own[slot] = struct{}{}
		}
		sent, detail := toFeed(own, tt.own.changes)
		slices.Sort(sent)
		received := fromFeed(providers.Invalidation{Slots: sent, Detail: detail})
		if !slices.Equal(sent, tt.sent) || !reflect.DeepEqual(received, tt.received) {
			t.Errorf("%s is sent as %v and received as %v, want %v and %v", name, sent, received, tt.sent, tt.received)
		}
	}
}

func TestAMessageInvalidatesWholeTablesUnlessItsDetailSaysOtherwise(t *testing.T) {
	const valueSlot = 112952 // An older release bumps this for a key.
	detailOf := func(tables ...version.Slot) []byte { return change.Detail{Tables: tables}.Encode() }
	for name, tt := range map[string]struct {
		item providers.Invalidation
		want slots
	}{
		"no detail":                {providers.Invalidation{Slots: slots{orderRows, orders}}, slots{orderRows, orders}},
		"an older release's row":   {providers.Invalidation{Slots: slots{orders, valueSlot}}, slots{orderRows, orders, valueSlot}},
		"a damaged detail":         {providers.Invalidation{Slots: slots{orderRows, orders}, Detail: detailOf(orders)[:3]}, slots{orderRows, orders}},
		"another table's detail":   {providers.Invalidation{Slots: slots{orderRows, orders}, Detail: detailOf(twin)}, slots{orderRows, orders}},
		"a detail that is of Rows": {providers.Invalidation{Slots: slots{orderRows}, Detail: detailOf(orderRows)}, slots{orderRows}},
		"a slot out of range":      {providers.Invalidation{Slots: slots{providers.Slots + orders}}, slots{orderRows, orders}},
	} {
		got := fromFeed(tt.item).slots
		if !slices.Equal(got, tt.want) {
			t.Errorf("%s: it invalidates %v, want %v", name, got, tt.want)
		}
	}
}

// deleteRemotely has another instance delete an order, and returns the notice of that.
func (s *fakeStore) deleteRemotely(id uint64) providers.Notice {
	sent, detail := toFeed(slotSet{orders: {}}, []change.Change{deleteOrder(id)})
	s.locked(func() { s.appendLocked("other", sent, detail) })
	return s.lastNotice()
}

func (in *instance) announceDelete(id uint64) {
	in.Announce(slots{orders}, deleteOrder(id))
	synctest.Wait()
}

// currentShared returns those of the orders 1 to 3 whose entries in the shared tier would pass.
func (in *instance) currentShared(stamp providers.Position) (ids []uint64) {
	for id := uint64(1); id <= 3; id++ {
		if _, current := in.Current(stamp, holding(id), slots{orderRows}); current {
			ids = append(ids, id)
		}
	}
	return ids
}

// currentInMemory is currentShared for the instance's own versions.
func (in *instance) currentInMemory(stamp uint64) (ids []uint64) {
	versions := in.config.Versions
	for id := uint64(1); id <= 3; id++ {
		if versions.Current(slots{orderRows}, stamp) && !versions.Affected(holding(id), stamp) {
			ids = append(ids, id)
		}
	}
	return ids
}

// lastChangesSent returns those in the detail of the latest request.
func (in *instance) lastChangesSent() []change.Change {
	requests := in.store.takeRequests()
	return change.DecodeDetail(requests[len(requests)-1].Detail).Changes
}

func TestAnotherInstancesChangesSpareOtherRowsIfTheirDetailArrives(t *testing.T) {
	for name, tt := range map[string]struct {
		notices, dropsDetail, keepsNoMessages bool
		want                                  []uint64
	}{
		"in notices":                    {notices: true, want: []uint64{3}},
		"in a reply":                    {want: []uint64{3}},
		"through a store that drops it": {dropsDetail: true},
		"as versions":                   {keepsNoMessages: true},
	} {
		t.Run(name, func(t *testing.T) {
			test(t, func(in *instance) {
				stamp := in.config.Versions.Stamp()
				in.store.locked(func() { in.store.dropsDetail, in.store.keepsNoMessages = tt.dropsDetail, tt.keepsNoMessages })
				for _, id := range []uint64{1, 2} {
					notice := in.store.deleteRemotely(id)
					if tt.notices {
						in.notify(notice)
					}
				}
				in.advance(testRenewal)
				in.want("the orders in memory", in.currentInMemory(stamp), tt.want)
				in.want("the shared orders", in.currentShared(at(1, 0)), tt.want)
				in.want("the shared orders that were loaded later", in.currentShared(at(1, 2)), []uint64{1, 2, 3})
				in.wantCurrent(at(1, 1), orders, false)
			}, joined)
		})
	}
}

func TestVersionsCountAnOlderReleasesRowAsItsWholeTable(t *testing.T) {
	test(t, func(in *instance) {
		stamp := in.config.Versions.Stamp()
		in.store.locked(func() { in.store.keepsNoMessages = true })
		in.store.appendRemote(orders)
		in.advance(testRenewal)
		in.wantApplied(slots{orderRows, orders})
		in.want("the orders in memory", len(in.currentInMemory(stamp)), 0)
		in.want("the shared orders", len(in.currentShared(at(1, 0))), 0)
	}, joined)
}

func TestVersionsStandInForTheChangesThatTheMirrorHadLogged(t *testing.T) {
	test(t, func(in *instance) {
		in.notify(in.store.deleteRemotely(1))
		stamp := in.config.Versions.Stamp()
		in.store.locked(func() { in.store.keepsNoMessages = true })
		in.store.appendRemote(5)
		in.advance(testRenewal)
		in.want("the shared orders", len(in.currentShared(at(1, 0))), 0)
		in.want("the orders in memory", in.currentInMemory(stamp), []uint64{1, 2, 3})
	}, joined)
}

func TestTheChangesOfAnEpochDoNotCountInTheNext(t *testing.T) {
	test(t, func(in *instance) {
		in.notify(in.store.deleteRemotely(1))
		in.store.startEpoch()
		in.advance(testRenewal)
		in.want("the shared orders", in.currentShared(at(2, 0)), []uint64{1, 2, 3})
	}, joined)
}

func TestCurrentSeesAChangeAtEveryStageOfItsWay(t *testing.T) {
	test(t, func(in *instance) {
		stamp := in.config.Versions.Stamp()
		in.store.hold()
		in.announceDelete(1) // It is being sent.
		in.announceDelete(2) // It is waiting.
		in.want("the shared orders", in.currentShared(at(1, 0)), []uint64{3})
		in.release()
		in.want("the shared orders", in.currentShared(at(1, 0)), []uint64{3})
		in.want("those loaded between the two", in.currentShared(at(1, 1)), []uint64{1, 3})
		in.want("the orders in memory, which are the writer's to bump", in.currentInMemory(stamp), []uint64{1, 2, 3})
	}, joined)
}

func TestWithoutALogNoReadIsCurrent(t *testing.T) {
	test(t, func(in *instance) {
		in.state.mirror.logBytes = 0
		joined(in)
		in.notify(in.store.deleteRemotely(1))
		in.want("the shared orders", len(in.currentShared(at(1, 0))), 0)
		in.wantCurrent(at(1, 0), 5, true)
	})
}

func TestChangesThatCouldNotBeSentGoWithLaterOnes(t *testing.T) {
	test(t, func(in *instance) {
		in.store.fail(errDown)
		in.announceDelete(1)
		in.want("the shared orders", in.currentShared(at(1, 0)), []uint64{2, 3})
		in.store.fail(nil)
		in.announceDelete(2)
		in.want("the changes sent", in.lastChangesSent(), []change.Change{deleteOrder(1), deleteOrder(2)})
		in.announceDelete(3)
		in.want("the changes sent next", in.lastChangesSent(), []change.Change{deleteOrder(3)})
	}, joined)
}

func TestAnOverdueCommitSendsWhatItMayChangeAndItsEndWhatItDid(t *testing.T) {
	test(t, func(in *instance) {
		anyOrder := change.Change{Table: orders, Op: change.Delete}
		c, err := in.Begin(in.t.Context(), slots{orders}, anyOrder)
		in.want("Begin's error", err, nil)
		in.advance(testRenewal)
		in.want("the changes sent in flight", in.lastChangesSent(), []change.Change{anyOrder})
		c.End(slots{orders}, deleteOrder(1))
		synctest.Wait()
		in.want("the changes sent at the end", in.lastChangesSent(), []change.Change{deleteOrder(1)})
	}, joined)
}
