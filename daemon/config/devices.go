package config

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/vatd-project/vatd/policy/device"
)

// DeviceType is a [[device]] section of the list that `vatctl size` chooses from.
type DeviceType struct {
	Name     string
	Model    device.Model
	Capacity float64 // bytes
	Price    float64
}

type deviceList struct {
	Devices []struct {
		Name      string `toml:"name"`
		Seek      scalar `toml:"seek"`
		Bandwidth scalar `toml:"bandwidth"`
		Capacity  scalar `toml:"capacity"`
		Price     scalar `toml:"price"`
	} `toml:"device"`
}

// ParseDevices checks the UTF-8 text of a device list. Its errors are like Parse's.
func ParseDevices(name string, text []byte) ([]DeviceType, error) {
	list, d, err := decode[deviceList](name, text)
	if err != nil {
		return nil, err
	}
	if len(list.Devices) == 0 {
		d.failAt(0, "there is no device; add a [[device]] section with a name, seek, bandwidth, capacity and price")
	}
	var types []DeviceType
	named := map[string]bool{}
	for i, s := range list.Devices {
		key := fmt.Sprint("device.", i)
		t := DeviceType{
			Name: strings.TrimSpace(s.Name),
			Model: device.Model{
				Seek:      d.duration(key+".seek", s.Seek, 0, 0).Seconds(),
				Bandwidth: read(d, key+".bandwidth", s.Bandwidth, 0, largeFigure(ParseRate, `"175MB/s"`)),
			},
			Capacity: read(d, key+".capacity", s.Capacity, 0, largeFigure(sizeAsFloat, `"4TB"`)),
			Price:    d.number(key+".price", s.Price, 0, 1e-6, 1e12),
		}
		for _, field := range []struct {
			set     bool
			example string
		}{
			{t.Name != "", `name = "hdd"`}, {s.Seek.set, `seek = "8ms"`}, {s.Bandwidth.set, `bandwidth = "175MB/s"`},
			{s.Capacity.set, `capacity = "4TB"`}, {s.Price.set, "price = 400"},
		} {
			if !field.set {
				d.fail(key, "the device lacks a key; add a line like %s", field.example)
			}
		}
		if t.Name != "" && named[strings.ToLower(t.Name)] {
			d.fail(key+".name", "two devices are named %q; rename one", t.Name)
		}
		named[strings.ToLower(t.Name)] = true
		types = append(types, t)
	}
	if err := d.err(); err != nil {
		return nil, err
	}
	return types, nil
}

func sizeAsFloat(text string) (float64, error) {
	n, err := ParseSize(text)
	return float64(n), err
}

// largeFigure lets parse also take a plain number like 4e12, and turns down one
// so small that its unit must have been forgotten.
func largeFigure(parse func(string) (float64, error), example string) func(string) (float64, error) {
	return func(text string) (float64, error) {
		v, err := strconv.ParseFloat(strings.ReplaceAll(text, "_", ""), 64)
		if err != nil {
			v, err = parse(text)
		}
		if err == nil && !(v >= minCapacity && v <= 1e18) {
			err = fmt.Errorf("%q is not from 16 KiB to 1 EB; write it with its unit, like %s", text, example)
		}
		return v, err
	}
}
