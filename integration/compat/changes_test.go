package compat

import "github.com/querycache/querycache/integration/compat/testdata/instance"

const (
	someUUID = "0f8fad5b-d9cb-469f-a165-70867728950e"

	shopSchema = `
		CREATE TABLE items (id int PRIMARY KEY, code text UNIQUE, token uuid UNIQUE, shelf int, stock int NOT NULL DEFAULT 0);
		CREATE INDEX ON items (shelf);
		INSERT INTO items VALUES (1, 'one', '` + someUUID + `', 1), (2, 'two', NULL, 1);
		CREATE VIEW stock AS SELECT sum(stock) AS total FROM items;

		CREATE TABLE parts (id int PRIMARY KEY, item int REFERENCES items, weight int NOT NULL DEFAULT 0);
		INSERT INTO parts VALUES (1, 1), (2, 1), (3, 2);

		CREATE TABLE orders (id serial PRIMARY KEY, customer int NOT NULL);
		CREATE INDEX ON orders (customer);

		CREATE TABLE settings (id int PRIMARY KEY, a int, b int);
		INSERT INTO settings VALUES (1, 100, 200);

		CREATE TABLE rates (rate int);
		INSERT INTO rates VALUES (1);

		CREATE TABLE untouched (id int PRIMARY KEY, note text);
		INSERT INTO untouched VALUES (1, 'nothing writes this')`

	// restock changes every answer that shows the stock.
	restock = "UPDATE items SET stock = stock + 1"
)

var (
	itemByID         = query("SELECT stock FROM items WHERE id = $1", 1)
	itemByLiteral    = query("SELECT stock FROM items WHERE id = 1")
	itemByCode       = query("SELECT stock FROM items WHERE code = $1", "one")
	itemByToken      = query("SELECT stock FROM items WHERE token = $1", someUUID)
	itemsByIDs       = query("SELECT stock FROM items WHERE id IN ($1, $2) ORDER BY id", 1, 2)
	itemsByShelf     = query("SELECT stock FROM items WHERE shelf = $1 ORDER BY id", 1)
	allItems         = query("SELECT stock FROM items ORDER BY id")
	itemsThroughView = query("SELECT total FROM stock")
	partWithItem     = query("SELECT p.weight, p.item, i.stock FROM parts p JOIN items i ON i.id = p.item WHERE p.id = $1", 1)
	// firstItem is every way of reading the item with id 1.
	firstItem = []instance.Request{itemByID, itemByLiteral, itemByCode, itemByToken, itemsByIDs, itemsByShelf, allItems, itemsThroughView, partWithItem}

	partsOfFirstItem  = query("SELECT id, weight FROM parts WHERE item = $1 ORDER BY id", 1)
	partsOfSecondItem = query("SELECT id, weight FROM parts WHERE item = $1 ORDER BY id", 2)

	ordersOfCustomer = query("SELECT count(*) FROM orders WHERE customer = $1", 7)
	orderByID        = query("SELECT customer FROM orders WHERE id = $1", -1)
	allOrders        = query("SELECT count(*) FROM orders")

	settingA   = query("SELECT a FROM settings WHERE id = $1", 1)
	taggedRate = tagged(query("SELECT rate FROM rates"), "rates")

	// unrelated must survive every change that does not invalidate everything. Other rows of a
	// written table are not here: a release may invalidate those when it hears from another.
	unrelated = []instance.Request{
		query("SELECT note FROM untouched WHERE id = $1", 1),
		tagged(query("SELECT note FROM untouched"), "another tag"),
	}
)

// A change is one way in which an instance invalidates another's entries. The changes share a
// database and may be repeated, so each must alter its answers whatever has run before it.
type change struct {
	name string
	// setup is a write that prepares the rows, before anything is cached. It may be empty.
	setup string
	// bypass is a write that no cache sees, made just before the action. It may be empty.
	bypass string
	// action is what the writing instance does.
	action instance.Request
	// withoutDatabase has the action done by an instance that wraps no database, as in a shell job.
	withoutDatabase bool
	// stale are queries whose answers change.
	stale []instance.Request
	// everything reports that unrelated entries need not survive.
	everything bool
}

// movePart is a write by key that changes two lists and a join. Each release names its rows in a way
// that means nothing to the other.
var movePart = change{
	name:   "move between lists",
	action: write("UPDATE parts SET item = 3 - item WHERE id = $1", 2),
	stale: []instance.Request{
		partsOfFirstItem, partsOfSecondItem,
		query("SELECT p.item, i.code FROM parts p JOIN items i ON i.id = p.item WHERE p.id = $1", 2),
	},
}

// basicChanges has one change of each kind. They run in every mode.
var basicChanges = []change{
	{name: "update by integer", action: write(restock+" WHERE id = $1", 1), stale: firstItem},
	movePart,
	{name: "update of the table", action: write(restock), stale: firstItem},
	{
		name: "transaction",
		action: transaction(
			statement(restock+" WHERE id = $1", 1),
			statement("INSERT INTO orders (customer) VALUES ($1)", 7),
		),
		stale: []instance.Request{itemByID, allItems, ordersOfCustomer, allOrders},
	},
	{
		name:   "InvalidateTables",
		bypass: restock,
		action: instance.Request{Op: instance.InvalidateTables, Names: []string{"items"}},
		stale:  firstItem,
	},
	{
		name:   "InvalidateTags",
		bypass: "UPDATE rates SET rate = rate + 1",
		action: instance.Request{Op: instance.InvalidateTags, Names: []string{"rates"}},
		stale:  []instance.Request{taggedRate},
	},
	{
		name:       "InvalidateAll",
		bypass:     restock + "; UPDATE rates SET rate = rate + 1",
		action:     instance.Request{Op: instance.InvalidateAll},
		stale:      []instance.Request{itemByID, allItems, taggedRate},
		everything: true,
	},
	{
		name:       "DDL",
		action:     write("ALTER TABLE settings ALTER COLUMN a TYPE int USING a + 1"),
		stale:      []instance.Request{settingA},
		everything: true,
	},
}

// moreChanges vary what a message says. They run only where notices arrive, since the other modes
// take longer and vary only the way in which a message travels.
var moreChanges = []change{
	{name: "update by literal", action: write(restock + " WHERE id = 1"), stale: firstItem},
	{name: "update by text", action: write(restock+" WHERE code = $1", "one"), stale: firstItem},
	{name: "update by uuid", action: write(restock+" WHERE token = $1", someUUID), stale: firstItem},
	{name: "update by a key that is not unique", action: write(restock+" WHERE shelf = $1", 1), stale: firstItem},
	{
		name:   "update of a row in a list",
		action: write("UPDATE parts SET weight = weight + 1 WHERE id = $1", 1),
		stale:  []instance.Request{partsOfFirstItem, partWithItem},
	},
	{
		name:   "upsert",
		action: write("INSERT INTO items (id) VALUES ($1) ON CONFLICT (id) DO UPDATE SET stock = items.stock + 1", 1),
		stale:  firstItem,
	},
	{
		name:   "insert with known keys",
		setup:  "DELETE FROM orders",
		action: write("INSERT INTO orders VALUES ($1, $2)", -1, 7),
		stale:  []instance.Request{orderByID, ordersOfCustomer, allOrders},
	},
	{
		name:   "insert with computed keys",
		setup:  "DELETE FROM orders",
		action: write("INSERT INTO orders SELECT -id, id + 6 FROM items"),
		stale:  []instance.Request{orderByID, ordersOfCustomer, allOrders},
	},
	{
		name:   "update of a key",
		setup:  "INSERT INTO orders VALUES (-1, 8) ON CONFLICT (id) DO UPDATE SET customer = 8",
		action: write("UPDATE orders SET customer = $1 WHERE id = $2", 7, -1),
		stale:  []instance.Request{orderByID, ordersOfCustomer},
	},
	{
		name:   "delete by key",
		setup:  "INSERT INTO orders VALUES (-1, 7) ON CONFLICT (id) DO UPDATE SET customer = 7",
		action: write("DELETE FROM orders WHERE id = $1", -1),
		stale:  []instance.Request{orderByID, ordersOfCustomer, allOrders},
	},
	{
		name:            "InvalidateTables without a database",
		bypass:          restock,
		action:          instance.Request{Op: instance.InvalidateTables, Names: []string{"items"}},
		withoutDatabase: true,
		stale:           firstItem,
	},
	{
		name:            "InvalidateTables without a database, qualified",
		bypass:          restock,
		action:          instance.Request{Op: instance.InvalidateTables, Names: []string{"public.items"}},
		withoutDatabase: true,
		stale:           firstItem,
	},
	{
		name: "DDL in a transaction",
		action: transaction(
			statement("ALTER TABLE settings RENAME a TO swapped"),
			statement("ALTER TABLE settings RENAME b TO a"),
			statement("ALTER TABLE settings RENAME swapped TO b"),
		),
		stale:      []instance.Request{settingA},
		everything: true,
	},
}
