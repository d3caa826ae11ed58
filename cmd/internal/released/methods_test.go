package released

import "testing"

// maxMethods keeps any one type from becoming the place where everything is done.
const maxMethods = 45

func TestNoTypeHasTooManyMethods(t *testing.T) {
	for _, named := range currentSource(t).namedTypes() {
		// The client has a method for each route, and no logic.
		if name := shortName(named); named.NumMethods() > maxMethods && name != "daemon/client.Client" {
			t.Errorf("%s has %d methods; split it, so that no part has more than %d", name, named.NumMethods(), maxMethods)
		}
	}
}
