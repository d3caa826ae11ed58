package client_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

func ExampleClient_Place() {
	frame := []byte("...")
	at, err := client.New("").Place(context.Background(), api.PlaceRequest{Class: "video", Size: int64(len(frame)), Local: true})
	if err == nil {
		err = os.WriteFile(filepath.Join(at.Dir, "frame-0001.jpg"), frame, 0o644)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleClient_Put() {
	stored, err := client.New("").Put(context.Background(), api.PutRequest{Class: "logs", Name: "app/boot.log"}, strings.NewReader("up\n"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("safe on", stored.Vat)
}
