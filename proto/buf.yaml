version: v2
lint:
  use:
    - STANDARD
  except:
    # GetOrderbook and SubscribeOrderbook both give an OrderbookSnapshot.
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_RESPONSE_STANDARD_NAME
breaking:
  use:
    - FILE
