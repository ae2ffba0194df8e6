"""What all coordinators share: their base class, pools of actors and the certificate's verdict."""
